"""Tensors that say they are on the device ``sim``, and compute on the CPU under CUDA's rules."""

import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

NAME = "sim"
aten = torch.ops.aten

_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# The host needs a value from these: the answer, the size of the output, or a solver's status.
_WAITING = {
    *(aten._local_scalar_dense, aten.equal, aten.allclose, aten.nonzero, aten.masked_select),
    *(aten._unique2, aten.unique_dim, aten.unique_consecutive, aten.bincount),
    *(aten._linalg_check_errors, aten._linalg_eigh, aten._linalg_svd, aten.linalg_lstsq),
}
_PRODUCTS = {aten.mm, aten.addmm, aten.addmm_, aten.bmm, aten.baddbmm, aten.baddbmm_, aten.mv}
_FACTORISATIONS = {aten.linalg_qr, aten.linalg_cholesky_ex, aten._linalg_eigh, aten._linalg_svd}


@dataclass
class Activity:
    """What the device was asked to do. Each entry is a place, such as ``linalg/rows.py:120``.

    Attributes:
        synchronisations: The host waited for a value from the device.
        uploads: A blocking copy to the device, which on CUDA also waits for the queued work.
        products: A matrix product or a factorisation ran on the device.
        computing_seconds: This thread's time inside the device's operators.
        simulating_seconds: The same, with the simulation's bookkeeping.
    """

    synchronisations: list = field(default_factory=list)
    uploads: list = field(default_factory=list)
    products: list = field(default_factory=list)
    computing_seconds: float = 0.0
    simulating_seconds: float = 0.0


@dataclass
class State:
    available: bool = False
    has_float64: bool = True
    watchers: list = field(default_factory=list)
    # The stream that copies run on, if it is not the default one.
    side_stream: object = None
    generator: torch.Generator = field(default_factory=torch.Generator)


state = State()


class SimulatedTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, on_host):
        if on_host.dtype in (torch.float64, torch.complex128) and not state.has_float64:
            raise TypeError(f"The device {NAME} has no float64.")
        # A view is an inference tensor only if its base is, whatever mode it is made in.
        with torch.inference_mode(on_host.is_inference()):
            tensor = torch.Tensor._make_wrapper_subclass(
                cls,
                on_host.shape,
                strides=on_host.stride(),
                storage_offset=on_host.storage_offset(),
                dtype=on_host.dtype,
                device=torch.device(NAME, 0),
            )
        tensor.on_host = on_host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        with _clocked("simulating_seconds"):
            return run(operator, args, kwargs or {})

    # With these two, Module.to keeps each parameter's identity, as it does for CUDA.
    def __tensor_flatten__(self):
        return ["on_host"], None

    @staticmethod
    def __tensor_unflatten__(inner, *_):
        return SimulatedTensor(inner["on_host"])

    def __repr__(self):
        return f"{NAME}({self.on_host})"

    def __format__(self, spec):
        return format(self.item(), spec) if self.ndim == 0 else repr(self)

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        copied = self.detach().clone().requires_grad_(self.requires_grad)
        if isinstance(self, torch.nn.Parameter):
            copied = torch.nn.Parameter(copied, self.requires_grad)
        return memo.setdefault(id(self), copied)

    def record_stream(self, stream):
        self.recorded_on = stream

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy.")
        return self.detach().cpu().numpy()


def run(operator, args, kwargs):
    """Check an operator's arguments as CUDA would, note what it costs, and run it on the CPU."""
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    from_device, target = any(map(_on_device, tensors)), kwargs.get("device")
    to_device = from_device if target is None else torch.device(target).type == NAME
    if not (from_device or to_device):
        return operator(*args, **kwargs)
    if torch._C._dispatch_has_kernel_for_dispatch_key(operator.name(), "CompositeImplicitAutograd"):
        # Inference mode hands these over whole, and their parts are what the rules are about.
        with _Decomposing():
            return operator._op_dk(torch._C.DispatchKey.CompositeImplicitAutograd, *args, **kwargs)

    kind = operator.overloadpacket
    if kind is aten.copy_:
        note_copy(_on_device(args[1]), _on_device(args[0]), len(args) > 2 and args[2])
    elif kind is aten._to_copy:
        note_copy(from_device, to_device, kwargs.get("non_blocking"))
        if from_device and kwargs.get("dtype") == torch.float64 and not state.has_float64:
            raise TypeError(f"The device {NAME} has no float64. Move first, and then widen.")
    elif kind in _INDEXING:
        _check_indexing(*args[:3])
    elif from_device:
        _check_placement(operator, args, kwargs, tensors)
    if kind in _WAITING or _has_unknown_size(operator, kwargs):
        _note("synchronisations")
    if kind in _PRODUCTS or kind in _FACTORISATIONS:
        _note("products")

    host_args, host_kwargs = tree_map(unwrapped, (args, kwargs))
    if target is not None:
        host_kwargs["device"] = torch.device("cpu")
    is_random = torch.Tag.nondeterministic_seeded in operator.tags
    with _own_generator(is_random, kwargs), _clocked("computing_seconds"):
        results = operator(*host_args, **host_kwargs)
    if kind in (aten.copy_, aten._to_copy) and state.side_stream is not None:
        state.side_stream.hold_back(args[kind is aten.copy_], results)
    written = {id(unwrapped(tensor)): tensor for tensor in tensors if operator._schema.is_mutable}

    def wrapped(result):
        if id(result) in written:
            return _with_current_shape(written[id(result)])
        return SimulatedTensor(result) if to_device and isinstance(result, torch.Tensor) else result

    return tree_map(wrapped, results)


def unwrapped(value):
    return value.on_host if _on_device(value) else value


def note_copy(from_device, to_device, non_blocking):
    if from_device and not to_device:
        _note("synchronisations")
    elif to_device and not from_device and not non_blocking:
        _note("uploads")


class _Decomposing(TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return run(operator, args, kwargs or {})


def _on_device(value):
    return isinstance(value, SimulatedTensor)


def _check_placement(operator, args, kwargs, tensors):
    """Only a CPU scalar may meet a device tensor, and it cannot be written to."""
    outputs = tree_leaves(kwargs.get("out", args[:1] if operator._schema.is_mutable else ()))
    strays = [tensor for tensor in tensors if tensor.ndim and not _on_device(tensor)]
    if strays or not all(map(_on_device, outputs)):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {operator}.")


def _check_indexing(indexed, indices, values=None):
    indices = [index for index in indices if index is not None]
    if not _on_device(indexed) and any(map(_on_device, indices)):
        raise RuntimeError("indices should be either on cpu or on the same device as the tensor.")
    if values is not None and values.ndim and _on_device(values) != _on_device(indexed):
        raise RuntimeError("Expected all tensors to be on the same device, in index_put.")
    fills = values is not None and not values.ndim and not _on_device(values) and len(indices) == 1
    for index in indices:
        if not _on_device(index):
            _note("uploads")
        elif index.dtype == torch.bool and not fills:
            _note("synchronisations")


def _has_unknown_size(operator, kwargs):
    return operator is aten.repeat_interleave.Tensor and kwargs.get("output_size") is None


def _with_current_shape(tensor):
    """``out=`` and ``resize_`` can change the shape of the values under a wrapper."""
    inner = unwrapped(tensor)
    if (tensor.shape, tensor.stride()) != (inner.shape, inner.stride()):
        with torch._C._DisableTorchDispatch():
            tensor.data = SimulatedTensor(inner)
    return tensor


@contextmanager
def _own_generator(is_random, kwargs):
    """Random operators on a device neither read nor advance the CPU's generator."""
    if not is_random:
        yield
        return
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'.")
    host_state = torch.get_rng_state()
    torch.set_rng_state(state.generator.get_state())
    try:
        yield
    finally:
        state.generator.set_state(torch.get_rng_state())
        torch.set_rng_state(host_state)


@contextmanager
def _clocked(account):
    start = time.thread_time()
    yield
    for activity in state.watchers:
        setattr(activity, account, getattr(activity, account) + time.thread_time() - start)


def _note(kind):
    if not state.watchers:
        return
    frame, place = sys._getframe(), "outside torchlvs"
    while frame := frame.f_back:
        if frame.f_globals.get("__name__", "").startswith("torchlvs."):
            place = f"{'/'.join(Path(frame.f_code.co_filename).parts[-2:])}:{frame.f_lineno}"
            break
    for activity in state.watchers:
        getattr(activity, kind).append(place)
