"""A simulated accelerator: real values, CUDA's rules of placement, and a count of what it costs.

It shows where tensors are and when the host waits. It says nothing about speed, about a real
device's rounding, or about operators that one lacks.
"""

from contextlib import contextmanager
from functools import cache, partial

import pytest
import torch
from torch.utils import backend_registration

from tests.accelerator import streams
from tests.accelerator.tensors import NAME, Activity, SimulatedTensor, note_copy, state, unwrapped
from torchlvs import devices


class Accelerator:
    def __init__(self, has_float64):
        self.device, self.has_float64 = torch.device(NAME, 0), has_float64

    @contextmanager
    def watch(self):
        """Yield the :class:`Activity` of the block."""
        state.watchers.append(Activity())
        try:
            yield state.watchers[-1]
        finally:
            state.watchers.pop()

    def trainer_options(self):
        """The arguments that put a Lightning ``Trainer`` on this device."""
        from lightning.pytorch.accelerators import CPUAccelerator
        from lightning.pytorch.strategies import SingleDeviceStrategy

        class Simulated(CPUAccelerator):
            def setup_device(self, device):
                pass

        return {"strategy": SingleDeviceStrategy(self.device, Simulated()), "devices": 1}


@contextmanager
def simulated(has_float64=True):
    """Make the device available. Without float64, it refuses that dtype as Apple's MPS does."""
    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch has no backends written in Python")
    if torch.cuda.is_available() or torch.backends.mps.is_available():
        pytest.skip("torch allows one accelerator, and a real one is present")
    _register()
    state.available, state.has_float64 = True, has_float64
    state.generator.manual_seed(0)
    try:
        # Autograd makes its threads for devices at the first backward, which may be long past.
        with (
            torch.autograd.set_multithreading_enabled(False),
            pytest.MonkeyPatch.context() as patch,
        ):
            patch.setattr(devices, "pinned_empty", _pinned_empty)
            if has_float64:  # as CUDA has streams, and MPS has none
                for name in ("Stream", "stream", "current_stream"):
                    patch.setattr(
                        torch.get_device_module(NAME), name, getattr(streams, name), False
                    )
            yield Accelerator(has_float64)
    finally:
        state.available, state.has_float64 = False, True


class _Module:
    """``torch.sim``, with the part of ``torch.cuda``'s interface that generic code calls."""

    def is_available(self):
        return state.available

    def is_initialized(self):
        return state.available

    def device_count(self):
        return int(state.available)

    def current_device(self):
        return 0

    def synchronize(self, device=None):
        note_copy(from_device=True, to_device=False, non_blocking=False)

    def manual_seed(self, seed):
        state.generator.manual_seed(seed)

    manual_seed_all = manual_seed

    def get_rng_state(self, device=None):
        return state.generator.get_state()

    def set_rng_state(self, new_state, device=None):
        state.generator.set_state(new_state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def _is_in_bad_fork(self):
        return False


@cache  # a backend cannot be taken back, and its kernels live as long as their libraries
def _register():
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Module())
    kernels, fallbacks = torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")
    kernels.impl("empty.memory_format", _empty, "PrivateUse1")
    kernels.impl("empty_strided", _empty_strided, "PrivateUse1")
    kernels.impl("_copy_from", _copy_from, "PrivateUse1")
    fallbacks.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    for name in ("linear", "matmul", "mm", "bmm", "addmm"):
        kernels.impl(name, partial(_autocast, getattr(torch.ops.aten, name)), "AutocastPrivateUse1")
    return kernels, fallbacks


def _pinned_empty(shape, dtype):
    return torch.empty(shape, dtype=dtype, device="cpu")


def _empty(size, dtype=None, memory_format=None, **_):
    values = torch.empty(size, dtype=dtype, device="cpu", memory_format=memory_format)
    return SimulatedTensor(values)


def _empty_strided(size, stride, dtype=None, **_):
    return SimulatedTensor(torch.empty_strided(size, stride, dtype=dtype, device="cpu"))


def _copy_from(source, target, non_blocking=False):
    note_copy(source.device.type == NAME, target.device.type == NAME, non_blocking)
    unwrapped(target).copy_(unwrapped(source))
    return target


def _autocast(operator, *args, **kwargs):
    narrow = torch.get_autocast_dtype(NAME)
    with torch.autocast(NAME, enabled=False):
        args = [a.to(narrow) if getattr(a, "dtype", None) == torch.float32 else a for a in args]
        return operator(*args, **kwargs)
