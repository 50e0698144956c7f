"""Where work runs, at what precision, and how blocks get there.

Passes over the pool run on its device. What is left is small and partly sequential, so it runs on
the CPU in float64, where reading a value costs no synchronisation.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

HOST = torch.device("cpu")
_COPIES_IN_FLIGHT = 2


def device_for(device: torch.device, dtype: torch.dtype) -> torch.device:
    """``device``, or the CPU where it cannot compute in ``dtype``."""
    if dtype == torch.float64 and device.type not in ("cpu", "cuda"):
        try:
            torch.empty(0, dtype=dtype, device=device)
        except (TypeError, RuntimeError):
            return HOST
    return device


def moved(values: Tensor, device: torch.device) -> Tensor:
    """``values`` on ``device``, narrowed to float32 if that has no float64."""
    return (values if device_for(device, values.dtype) == device else values.float()).to(device)


def host_zeros(*shape: int) -> Tensor:
    """Float64 zeros on the CPU, whatever torch's default device and dtype are."""
    return torch.zeros(shape, dtype=torch.float64, device=HOST)


def to_host(values: Tensor) -> Tensor:
    """Move to the CPU and then widen to float64, which some devices lack."""
    return values.to(HOST).to(torch.float64)


@contextmanager
def without_autocast(device: torch.device) -> Iterator[None]:
    """Switch autocast off, on devices that have it."""
    with ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        yield


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Make float32 products true float32: no autocast, no TF32, no bfloat16 shortcuts."""
    # torch 2.9 added a switch per backend, and refuses to read the global one once they disagree.
    backends: list[Any] = [torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", 0)]
    switches = [backend for backend in backends if hasattr(backend, "fp32_precision")]
    with ExitStack() as stack:
        for switch in switches:
            stack.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
        try:
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        except RuntimeError:
            for switch in switches:
                switch.fp32_precision = "ieee"
        stack.enter_context(without_autocast(device))
        yield


def send_blocks(blocks: Iterable[Tensor], device: torch.device) -> Iterator[Tensor]:
    """Move blocks to ``device``. On CUDA a block is copied while the one before is worked on."""
    if device.type != "cuda":
        yield from (block.to(device) for block in blocks)
        return
    copying, working = torch.cuda.Stream(device), torch.cuda.current_stream(device)
    consumed: deque[Any] = deque()
    for block in blocks:
        if block.device.type != "cpu":
            yield block.to(device)
            continue
        if len(consumed) > _COPIES_IN_FLIGHT:
            # Without this wait, a fast reader would queue the whole pool on the device.
            consumed.popleft().synchronize()
        with torch.cuda.stream(copying):
            arrived = block.pin_memory().to(device, non_blocking=True)
        working.wait_stream(copying)
        arrived.record_stream(working)
        yield arrived
        consumed.append(working.record_event())
