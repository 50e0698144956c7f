"""Run the command line as `python -m torchlvs`."""

import sys

from torchlvs.cli import main

if __name__ == "__main__":
    sys.exit(main())
