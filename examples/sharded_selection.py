"""Select from a pool that no process holds whole.

    torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/sharded_selection.py [FOLDER]

FOLDER holds `.npy` shards, which are dealt to the ranks in the order of their names. Without it,
each rank makes up rows of its own. Add torchrun's `--nnodes` options for several machines.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

from torchlvs import Pool, select


def own_shards(folder: Path) -> list[Path] | np.ndarray:
    """A contiguous run of the files, so that indices count through the files in order."""
    paths = sorted(folder.glob("*.npy"))
    if not paths:
        raise SystemExit(f"{folder} holds no .npy file.")
    rank, ranks = dist.get_rank(), dist.get_world_size()
    own = paths[len(paths) * rank // ranks : len(paths) * (rank + 1) // ranks]
    return own or np.load(paths[0], mmap_mode="r")[:0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--budget", type=int, default=320)
    parser.add_argument("--output", type=Path, default=Path("outputs/selection.json"))
    options = parser.parse_args()

    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")

    if options.folder:
        features = own_shards(options.folder)
    else:
        rng = np.random.default_rng(dist.get_rank())
        features = rng.standard_t(3, (100_000, 64)).astype(np.float32)
    pool = Pool(features, device=device, process_group=dist.group.WORLD)
    selection = select(pool, options.budget, seed=0)  # the same on every rank

    if dist.get_rank() == 0:
        options.output.parent.mkdir(parents=True, exist_ok=True)
        selection.save(options.output)
        print(f"{pool}\n{selection}\nSaved {options.output}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
