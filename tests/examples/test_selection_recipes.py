import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

from torchlvs import Selection, select

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(*arguments):
    loopback = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, env=loopback, timeout=300)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_the_demo_beats_uniform_rows_and_saves_its_plot(tmp_path):
    plot = tmp_path / "plot.png"
    printed = run(
        EXAMPLES / "active_regression.py", "--budgets", 120, "--draws", 10, "--plot", plot
    )
    row = next(line.split() for line in printed.splitlines() if line.split()[:1] == ["120"])
    assert 0 < float(row[1]) < float(row[-1]) / 2
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_torchrun_selects_the_single_process_rows_from_shard_files(tmp_path):
    features = np.random.default_rng(0).standard_normal((900, 5))
    for number, shard in enumerate(np.split(features, [100, 700])):
        np.save(tmp_path / f"{number}.npy", shard)
    output = tmp_path / "selection.json"
    rendezvous = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", *rendezvous]
    run(*launcher, EXAMPLES / "sharded_selection.py", tmp_path, "--budget", 30, "--output", output)
    assert torch.equal(Selection.load(output).indices, select(features, 30, seed=0).indices)
