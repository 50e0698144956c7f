"""The old home of :class:`Processes`, which pools pickled by release 0.1.0 name."""

from torchlvs.linalg.processes import Processes

Ranks = Processes
