"""The few collective operations that a sharded pool needs. With one process they do nothing."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchlvs.linalg.devices import HOST

Value = TypeVar("Value")


class Ranks:
    """The processes that share a pool. Every rank must make the same calls in the same order."""

    def __init__(self, group: Any = None) -> None:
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
        """Every rank's small object, in rank order."""
        values = [value] * self.count
        if self.count > 1:
            # A collective cannot fill tensors that were made in inference mode.
            with torch.inference_mode(False), HOST:
                dist.all_gather_object(values, value, group=self._group)
        return values

    def sum(self, values: Tensor) -> Tensor:
        """The sum of a CPU tensor over the ranks."""
        return self._exchange(values, dist.all_reduce) if self.count > 1 else values

    def sum_array(self, values: np.ndarray) -> np.ndarray:
        """The sum of an array over the ranks."""
        return self.sum(torch.from_numpy(values)).numpy() if self.count > 1 else values

    def broadcast(self, values: Tensor, source: int = 0) -> Tensor:
        """One rank's copy of a CPU tensor that has the same shape on all.

        Eigenvectors are not unique, and unlike processors may choose unlike ones. Ranks that
        disagreed on them would take different branches and wait for each other for ever.
        """
        if self.count == 1:
            return values
        return self._exchange(values, dist.broadcast, src=dist.get_global_rank(self._group, source))

    def check_agreement(self, **arguments: Any) -> None:
        """Refuse arguments that differ between ranks, which would otherwise end in a hang."""
        first, *others = self.gather(arguments)
        for name in arguments:
            if any(other[name] != first[name] for other in others):
                raise ValueError(f"{name} differs between ranks. Pass the same value on each.")

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Raise on every rank if the block, which must hold no collective, fails on any."""
        if self.count == 1:
            yield
            return
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        for rank, report in enumerate(self.gather(failure and _portable(failure))):
            if report:
                kind, message = report
                raise kind(f"On rank {rank}: {message}") from failure

    def _exchange(self, values: Tensor, collective: Any, **options: int) -> Tensor:
        on_host = "gloo" in dist.get_backend(self._group) or not torch.cuda.is_available()
        with torch.inference_mode(False):
            buffer = values.contiguous().to(HOST if on_host else "cuda", copy=True)
            collective(buffer, group=self._group, **options)
        return buffer.to(HOST)


def _portable(error: Exception) -> tuple[type[Exception], str]:
    """A built-in class and a message, because an arbitrary exception may not pickle."""
    for kind in (ValueError, TypeError, OSError):
        if isinstance(error, kind):
            return kind, str(error)
    return RuntimeError, f"{type(error).__name__}: {error}"
