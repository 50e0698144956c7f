"""What a coreset is worth. Results are kept in outputs/coresets and reused."""

import argparse

import torch

from benchmarks.coresets import speed, worth, wrong_labels
from benchmarks.coresets.tasks import HELD_OUT, TUNING

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("held-out", "fashion", "tuning", "wrong-labels", "speed"))
    parser.add_argument("folder", nargs="?", help="the data folder, which only speed does without")
    options = parser.parse_args()
    if options.part != "speed":
        if options.folder is None:
            parser.error(f"{options.part} needs the data folder")
        torch.set_num_threads(1)
    {
        "held-out": lambda: worth.main(options.folder, HELD_OUT, "Held out"),
        "fashion": lambda: worth.main(options.folder, ("fashion",), "All of Fashion-MNIST"),
        "tuning": lambda: worth.main(options.folder, TUNING, "Tuning"),
        "wrong-labels": lambda: wrong_labels.main(options.folder),
        "speed": speed.main,
    }[options.part]()
