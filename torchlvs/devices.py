"""Where work runs, at what precision, and how blocks get there.

Passes over the pool run on its device. What is left is small and partly sequential, so it runs on
the CPU in float64, where reading a value costs no synchronisation.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchlvs.precision import MatmulFlags

HOST = torch.device("cpu")
_COPIES_IN_FLIGHT = 2


def device_for(device: torch.device, dtype: torch.dtype) -> torch.device:
    """`device`, or the CPU where it cannot compute in `dtype`."""
    if dtype == torch.float64 and device.type not in ("cpu", "cuda"):
        try:
            torch.empty(0, dtype=dtype, device=device)
        except (TypeError, RuntimeError):
            return HOST
    return device


def moved(values: Tensor, device: torch.device) -> Tensor:
    """`values` on `device`, narrowed to float32 if that has no float64."""
    return (values if device_for(device, values.dtype) == device else values.float()).to(device)


def host_zeros(*shape: int) -> Tensor:
    """Float64 zeros on the CPU, whatever torch's default device and dtype are."""
    return torch.zeros(shape, dtype=torch.float64, device=HOST)


def to_host(values: Tensor) -> Tensor:
    """Move to the CPU and then widen to float64, which some devices lack."""
    return values.to(HOST).to(torch.float64)


def is_exporting() -> bool:
    """Whether a graph is being recorded for later. It keeps no loop, and no global setting."""
    # Before torch 2.7, exporting cannot be told from compiling.
    exporting = getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)
    return exporting() or torch.jit.is_tracing()


def row_blocks(rows: Tensor, size: int) -> tuple[Tensor, ...]:
    """Blocks that bound a module's memory. An exported graph would fix their number, so has one."""
    return (rows,) if is_exporting() else rows.split(max(1, size))


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Switch autocast off, on devices that have it."""
    if is_exporting() or not torch.amp.is_autocast_available(device.type):
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Make float32 products true float32: no autocast, no TF32, no bfloat16 shortcuts."""
    return nullcontext() if is_exporting() else _exact_products(device)


@contextmanager
def _exact_products(device: torch.device) -> Iterator[None]:
    flags = MatmulFlags.current()
    with ExitStack() as stack:
        if flags.take_shortcuts:
            stack.callback(flags.apply)
            flags.exact().apply()
        stack.enter_context(without_autocast(device))
        yield


def send_blocks(blocks: Iterable[Tensor], device: torch.device) -> Iterator[Tensor]:
    """Move blocks to `device`. If it has streams, one is copied while the last is worked on."""
    backend: Any = getattr(torch, device.type, None)
    if device.type == "cpu" or not all(hasattr(backend, name) for name in ("Stream", "stream")):
        yield from (block.to(device) for block in blocks)
        return
    copying, working = backend.Stream(device), backend.current_stream(device)
    consumed: deque[Any] = deque()
    for block in blocks:
        if block.device.type != "cpu":
            yield block.to(device)
            continue
        if len(consumed) > _COPIES_IN_FLIGHT:
            # Without this wait, a fast reader would queue the whole pool on the device.
            consumed.popleft().synchronize()
        # Not block.pin_memory(). That pins all that a column-major block's strides span, and
        # returns a pinned block itself, which its stream may overwrite while it is copied.
        staged = pinned_empty(block.shape, block.dtype).copy_(block)
        with backend.stream(copying):
            arrived = staged.to(device, non_blocking=True)
        working.wait_stream(copying)
        arrived.record_stream(working)
        yield arrived
        consumed.append(working.record_event())


def pinned_empty(shape: torch.Size, dtype: torch.dtype) -> Tensor:
    """Page-locked memory, which torch reuses only once the copies from it are done."""
    return torch.empty(shape, dtype=dtype, device=HOST, pin_memory=True)
