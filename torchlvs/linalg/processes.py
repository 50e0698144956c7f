"""The few collective operations that a sharded pool needs. With one process they do nothing."""

import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchlvs.devices import HOST

Value = TypeVar("Value")


class Processes:
    """The processes that share a pool. Each must make the same calls in the same order.

    Args:
        group: A `torch.distributed` group, or None for this process alone.
        device: Where this process's work runs. NCCL exchanges values there, unless the group is
            bound to a GPU or `torch.cuda.set_device` has chosen one.
    """

    def __init__(self, group: Any = None, device: torch.device = HOST) -> None:
        self._device = device
        self.count = 1 if group is None else dist.get_world_size(group)
        self.own = 0 if group is None else dist.get_rank(group)
        # A group that outlives destroy_process_group keeps its threads, and they can abort the
        # interpreter as it shuts down.
        self._weak_group = weakref.ref(group) if self.count > 1 else None

    @property
    def _group(self) -> Any:
        group = self._weak_group and self._weak_group()
        if group is None:
            raise RuntimeError(
                "The pool's process group has been destroyed. Finish with the pool before "
                "destroy_process_group, or build it again on a live group."
            )
        return group

    def gather(self, value: Value) -> list[Value]:
        """Every process's small object, in their order."""
        values = [value] * self.count
        if self.count > 1:
            # A collective cannot fill tensors that were made in inference mode.
            with torch.inference_mode(False), HOST, self._on_own_gpu():
                dist.all_gather_object(values, value, group=self._group)
        return values

    def sum(self, values: Tensor) -> Tensor:
        """The sum of a CPU tensor over the processes."""
        return self._exchange(values, dist.all_reduce) if self.count > 1 else values

    def sum_array(self, values: np.ndarray) -> np.ndarray:
        """The sum of an array over the processes."""
        return self.sum(torch.from_numpy(values)).numpy() if self.count > 1 else values

    def broadcast(self, values: Tensor, source: int = 0) -> Tensor:
        """One process's copy of a CPU tensor that has the same shape on all.

        Eigenvectors are not unique, and unlike processors may choose unlike ones. Processes that
        disagreed on them would take different branches and wait for each other for ever.
        """
        if self.count == 1:
            return values
        return self._exchange(values, dist.broadcast, src=dist.get_global_rank(self._group, source))

    def check_agreement(self, **arguments: Any) -> None:
        """Refuse arguments that differ between processes, which would otherwise end in a hang."""
        first, *others = self.gather(arguments)
        for name in arguments:
            if any(other[name] != first[name] for other in others):
                raise ValueError(f"{name} differs between ranks. Pass the same value on each.")

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Raise in every process if the block, which must hold no collective, fails in any."""
        if self.count == 1:
            yield
            return
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        for process, report in enumerate(self.gather(failure and _portable(failure))):
            if report:
                kind, message = report
                raise kind(f"On rank {process}: {message}") from failure

    def _exchange(self, values: Tensor, collective: Any, **options: int) -> Tensor:
        with torch.inference_mode(False), self._on_own_gpu():
            buffer = values.contiguous().to("cuda" if self._needs_gpu else HOST, copy=True)
            collective(buffer, group=self._group, **options)
        return buffer.to(HOST)

    @property
    def _needs_gpu(self) -> bool:
        return "gloo" not in dist.get_backend(self._group) and torch.cuda.is_available()

    def _on_own_gpu(self) -> AbstractContextManager[Any]:
        """Collectives use the current GPU, which is GPU 0 in every process until one is chosen."""
        if not self._needs_gpu:
            return nullcontext()
        device = getattr(self._group, "bound_device_id", None)
        if device is None and self._device.type == "cuda" and torch.cuda.current_device() == 0:
            device = self._device
        return nullcontext() if device is None else torch.cuda.device(device)


def _portable(error: Exception) -> tuple[type[Exception], str]:
    """A built-in class and a message, because an arbitrary exception may not pickle."""
    for kind in (ValueError, TypeError, OSError):
        if isinstance(error, kind):
            return kind, str(error)
    return RuntimeError, f"{type(error).__name__}: {error}"
