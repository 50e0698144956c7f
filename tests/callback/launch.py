"""Running scripts as their users do, with every connection on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
SMALL_BACKBONE = ["--data.rows=2000", "--data.num_samples=256", "--trainer.max_epochs=3"]


def loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    interface = "lo0" if sys.platform == "darwin" else "lo"
    return {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": interface}


def torchrun(script, folder):
    variables = {**os.environ, **loopback(), "PYTHONPATH": str(ROOT)}
    # Older Trainers load the optimiser onto "cpu:0" otherwise, which older torch does not know.
    variables["ACCELERATE_TORCH_DEVICE"] = "cpu"
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={variables['MASTER_PORT']}", script]
    done = subprocess.run(
        command, cwd=folder, env=variables, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
