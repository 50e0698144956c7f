"""Bytes that a rank hands to collective operations during one selection, over loopback."""

import os
import pickle
import tempfile
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist

from benchmarks.tables import print_table
from torchlvs import Pool, select

RANKS, BUDGET = 2, 1280
SHAPES = [(10_000, 256), (100_000, 256), (1_000_000, 256)]


def bytes_exchanged(features: torch.Tensor) -> int:
    with ExitStack() as stack:
        reduce, broadcast, gather = (
            stack.enter_context(mock.patch.object(dist, name, wraps=getattr(dist, name)))
            for name in ("all_reduce", "broadcast", "all_gather_object")
        )
        select(Pool(features, process_group=dist.group.WORLD), BUDGET, seed=0)
    tensors = sum(call.args[0].nbytes for call in reduce.call_args_list + broadcast.call_args_list)
    return tensors + sum(len(pickle.dumps(call.args[0])) for call in gather.call_args_list)


def run_rank(rank: int, folder: Path, device: torch.device) -> None:
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    torch.manual_seed(rank)
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=RANKS, rank=rank)
    sizes = [bytes_exchanged(torch.randn(n // RANKS, d).to(device)) for n, d in SHAPES]
    if rank == 0:
        rows = [[f"{n:,} × {d}", f"{size:,}"] for (n, d), size in zip(SHAPES, sizes, strict=True)]
        title = f"Traffic with {RANKS} processes, budget {BUDGET:,}"
        print_table(["n × d", "bytes per process"], rows, title)
    dist.destroy_process_group()


def traffic(device: torch.device, rounds: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(run_rank, (Path(folder), device), RANKS)
