"""Print the tables of docs/figures/speed.md for one device."""

import argparse
from functools import partial

import torch

from benchmarks.speed.in_memory import (
    PRODUCT_CASES,
    against_peers,
    against_products,
    host_share,
    with_a_sketch,
)
from benchmarks.speed.memory import out_of_core, peak_memory
from benchmarks.speed.traffic import traffic

SECTIONS = {
    **{section: partial(against_products, section) for section in PRODUCT_CASES},
    "host": host_share,
    "peers": against_peers,
    "sketch": with_a_sketch,
    "memory": peak_memory,
    "map": out_of_core,
    "traffic": traffic,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    options = parser.parse_args()
    torch.manual_seed(0)
    print(f"torch {torch.__version__}, {options.device}, {torch.get_num_threads()} CPU threads\n")
    for name in options.only:
        SECTIONS[name](options.device, options.rounds)
