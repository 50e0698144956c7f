"""Torch's global precision settings: reading them exactly, and keeping a stream's apart."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch

# torch 2.9 added these switches. One that is "none" inherits from those before it.
_PARENTS = (("generic", "all"), ("cuda", "all"), ("mkldnn", "all"))
_PRODUCTS = (("cuda", "matmul"), ("mkldnn", "matmul"))
_SWITCHES = _PARENTS + _PRODUCTS if hasattr(torch.backends, "fp32_precision") else ()
_END = object()


@dataclass(frozen=True)
class MatmulFlags:
    """Whether float32 products may use TF32 or bfloat16.

    Attributes:
        overall: What `torch.set_float32_matmul_precision` was given.
        switches: What each `fp32_precision` was set to, as opposed to what it inherits.
    """

    overall: str
    switches: tuple[str, ...]

    @classmethod
    def current(cls) -> "MatmulFlags":
        """Read the flags, leaving them as they are."""
        # Torch only tells a switch's effective value, and refuses to tell the overall one while a
        # switch disagrees with it. So each is cleared once it has been read.
        own = []
        for switch in _SWITCHES:
            own.append(torch._C._get_fp32_precision_getter(*switch))
            if own[-1] != "none":
                torch._C._set_fp32_precision_setter(*switch, "none")
        flags = cls(torch.get_float32_matmul_precision(), tuple(own))
        if set(own) - {"none"}:
            flags.apply()
        return flags

    @property
    def take_shortcuts(self) -> bool:
        """Whether any product may be less than true float32."""
        return self.overall != "highest" or bool(set(self.switches) - {"none", "ieee"})

    def exact(self) -> "MatmulFlags":
        """The same flags, with true float32 for matrix products."""
        kept = self.switches[: len(_PARENTS)]
        return MatmulFlags("highest", kept + ("ieee",) * (len(self.switches) - len(kept)))

    def apply(self) -> None:
        """Set the flags."""
        torch.set_float32_matmul_precision(self.overall)
        for switch, value in zip(_SWITCHES, self.switches, strict=False):
            torch._C._set_fp32_precision_setter(*switch, value)


@dataclass(frozen=True)
class Settings:
    """The global state that decides what a user's model computes."""

    flags: MatmulFlags
    autocast: dict[str, tuple[bool, torch.dtype]]
    gradients: bool

    @classmethod
    def current(cls) -> "Settings":
        """The settings of the calling code."""
        kinds = ("cpu", "cuda", "mps", "xpu", torch._C._get_privateuse1_backend_name())
        autocast = {
            kind: (torch.is_autocast_enabled(kind), torch.get_autocast_dtype(kind))
            for kind in filter(torch.amp.is_autocast_available, kinds)
        }
        return cls(MatmulFlags.current(), autocast, torch.is_grad_enabled())

    def replace(self, current: "Settings") -> None:
        """Take the place of the `current` settings."""
        if self.flags != current.flags:
            self.flags.apply()
        for kind, (enabled, dtype) in self.autocast.items():
            torch.set_autocast_enabled(kind, enabled)
            torch.set_autocast_dtype(kind, dtype)
        torch.set_grad_enabled(self.gradients)


def isolated(restart: Callable[[], Iterable[Any]], settings: Settings) -> Iterator[Any]:
    """Run a user's stream under `settings`, and its reader under the reader's own.

    A generator that holds autocast across a `yield` would otherwise pass it on to its reader, and
    one that expects its caller's autocast would lose it to the reader's full precision.
    """

    @contextmanager
    def streams_turn() -> Iterator[None]:
        nonlocal settings
        readers = Settings.current()
        settings.replace(readers)
        torch.autocast_increment_nesting()
        try:
            yield
        finally:
            # As autocast does on leaving, lest it keep casts of weights that will be trained.
            if torch.autocast_decrement_nesting() == 0:
                torch.clear_autocast_cache()
            settings = Settings.current()
            readers.replace(settings)

    inference = torch.is_inference_mode_enabled()
    with streams_turn():
        stream = iter(restart())
    try:
        while True:
            with streams_turn():
                item = next(stream, _END)
            if item is _END:
                return
            with _inference_mode(inference):
                yield item
    finally:
        # A generator that is dropped half-way leaves its `with` blocks now.
        with streams_turn():
            del stream


@contextmanager
def _inference_mode(enabled: bool) -> Iterator[None]:
    """Unlike torch's own, this changes no other setting, on entering or on leaving."""
    if enabled == torch.is_inference_mode_enabled():
        yield
        return
    settings = Settings.current()
    try:
        with torch.inference_mode(enabled):
            settings.replace(settings)
            try:
                yield
            finally:
                settings = Settings.current()
    finally:
        settings.replace(settings)
