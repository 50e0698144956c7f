"""A forward pass of its own, to hold the forms' gradients against that of the model's loss.

Values would not do: a fresh model's loss is about log(classes) whatever the labels, shifts or class
weights are. The gradient at the logits shows each of these at full size.
"""

import math
import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchlvs.hf.forms import FORMS, NO_LABEL, Inputs, Terms, labels_of, row_starts
from torchlvs.hf.graphs import adds_rows_term, source_within

_FLOAT32_TOLERANCE = 3e-5
# Keeps float16 gradients clear of both underflow and overflow.
_LARGEST_SEED = 1024


class Result(NamedTuple):
    """A forward pass. The loss and the logits are `None` where the model gives none.

    For question answering, `ends` are the start and end logits, and `logits` stacks them.
    """

    loss: Tensor | None
    logits: Tensor | None
    outputs: Any
    ends: tuple[Tensor, ...] = ()

    @classmethod
    def of(cls, outputs: Any) -> "Result":
        """Read a model's outputs as the Trainer does."""
        ends: tuple[Tensor, ...] = ()
        if isinstance(outputs, Mapping):
            parts = [outputs.get("loss"), outputs.get("logits")]
            start, end = outputs.get("start_logits"), outputs.get("end_logits")
            if parts[1] is None and isinstance(start, Tensor) and isinstance(end, Tensor):
                ends = start, end
                parts[1] = torch.stack(ends, 1)
        else:
            parts = [*(outputs if isinstance(outputs, tuple | list) else ()), None, None][:2]
        loss, logits = (part if isinstance(part, Tensor) else None for part in parts)
        return cls(loss, logits, outputs, ends)


Forward = Callable[[nn.Module, Inputs], Result]


class Finding(NamedTuple):
    """What one batch shows.

    Attributes:
        forms: Those that fit.
        fault: Why none does.
        labels: Up to two distinct labels, or none if the batch gave no gradient to judge by.
        tolerance: The relative rounding error of the model's loss.
        adds_term: Its value also has a router loss, a penalty on the parameters or a constant.
    """

    forms: tuple[str, ...] = ()
    fault: str = ""
    labels: tuple[float, ...] = ()
    tolerance: float = _FLOAT32_TOLERANCE
    adds_term: bool = False


def probe(forward: Forward, model: nn.Module, inputs: Inputs, count: int, replicas: int) -> Finding:
    """Judge a batch of `count` rows, and leave the model and the random state as they were.

    `model` must be the bare one: the wrappers of DDP and `DataParallel` hide the graph. Under
    the latter it gets the part of the first of the `replicas`, for which alone its device has room.
    """
    count = math.ceil(count / replicas)
    inputs = {  # copies, because a model may write to them
        key: part.chunk(replicas)[0].clone() if isinstance(part, Tensor) and part.ndim else part
        for key, part in inputs.items()
    }
    with _undisturbed(model), torch.enable_grad():
        result = forward(getattr(model, "_orig_mod", model), inputs)
        loss, logits, labels = result.loss, result.logits, labels_of(inputs)
        if logits is None or not logits.ndim or labels is None:
            return Finding(fault="the outputs have no logits, or the inputs no labels")
        if len(logits) != count and not _is_packed(logits, inputs, count):
            return Finding(
                fault=f"the collator or the model has made {len(logits)} rows of logits from "
                f"{count}, and no position_ids tell the rows apart"
            )
        if loss is None:
            return _without_a_loss(model, logits, labels, inputs)
        if loss.numel() != 1:
            return Finding(fault=f"its loss has the shape {tuple(loss.shape)}")
        return _by_gradients(loss.reshape(()), logits, labels, result, inputs)


def departs(loss: Tensor, mean: Tensor, terms: Terms, tolerance: float) -> Tensor:
    """Whether the model's loss differs from the form's by more than rounding. NaN does not."""
    return (loss - mean).abs() > tolerance * (mean.abs() + terms.scale**2)


def _by_gradients(
    loss: Tensor, logits: Tensor, labels: Tensor, result: Result, inputs: Inputs
) -> Finding:
    parts = result.ends or (logits,)
    sources = [source for part in parts if (source := source_within(loss, part))]
    if len(sources) < len(parts):
        return Finding(fault="its loss is not computed from the logits that it returns")
    routers = [source_within(loss, term) for term in _router_losses(result.outputs)]
    if adds_rows_term(loss, [(e.node, e.output_nr) for e in (*sources, *routers) if e]):
        return Finding(fault="its loss has a term that comes from the rows, beside the logits")

    seed = min(logits.shape[:-1].numel(), _LARGEST_SEED)

    def gradient(value: Tensor) -> Tensor:
        found = torch.autograd.grad(value * seed, sources, retain_graph=True)
        return torch.cat(found) if result.ends else found[0]

    own = gradient(loss)
    tolerance = max(_FLOAT32_TOLERANCE, 2 * torch.finfo(own.dtype).eps)
    size, fits = _largest_norm(own), {}
    for name, form in FORMS.items():
        if (terms := form(logits, inputs, 0.0)) is not None:
            mean, floor = terms.batch_mean(), terms.scale * seed / terms.labelled.sum().clamp(min=1)
            if not _largest_norm(gradient(mean) - own) > tolerance * (size + floor):
                fits[name] = bool(departs(loss, mean, terms, tolerance))
    if not fits:
        return Finding(
            fault="its loss is not a plain mean of cross-entropies or squared errors, as with "
            "class weights"
        )
    seen = _two_labels(labels) if size.isfinite() and size > 0 else ()
    return Finding(tuple(fits), "", seen, tolerance, bool(routers) or all(fits.values()))


def _without_a_loss(model: nn.Module, logits: Tensor, labels: Tensor, inputs: Inputs) -> Finding:
    """With nothing to check against, the config's problem or else the labels' own positions."""
    problem = getattr(getattr(model, "config", None), "problem_type", None)
    name = problem if problem in FORMS else "classes"
    if FORMS[name](logits, inputs, 0.0) is None or (
        name == "classes" and labels.numel() != logits.shape[:-1].numel()
    ):
        return Finding(fault="it returns no loss, and the labels are not classes of its logits")
    tokens, labelled = inputs.get("input_ids"), labels != NO_LABEL
    if (
        isinstance(tokens, Tensor)
        and tokens.shape == labels.shape
        and labelled.any()
        and torch.equal(tokens[labelled], labels[labelled])
    ):
        return Finding(fault="it returns no loss, and would learn to copy its input_ids")
    return Finding((name,), labels=_two_labels(labels))


def _router_losses(outputs: Any) -> list[Tensor]:
    """They balance a batch over the experts, and so are no sum over rows."""
    if not (isinstance(outputs, Mapping) and any("router" in str(key) for key in outputs)):
        return []
    named = (outputs[key] for key in outputs if str(key).endswith(("aux_loss", "z_loss")))
    return [term for term in named if isinstance(term, Tensor) and term.numel() == 1]


def _is_packed(logits: Tensor, inputs: Inputs, count: int) -> bool:
    positions = inputs.get("position_ids")
    if not (isinstance(positions, Tensor) and positions.shape == logits.shape[:2]):
        return False
    return len(logits) == 1 and int(row_starts(inputs).sum()) == count


def _two_labels(labels: Tensor) -> tuple[float, ...]:
    labels = labels.cpu()
    return tuple(labels[labels != NO_LABEL].unique()[:2].tolist())


def _largest_norm(gradient: Tensor) -> Tensor:
    return gradient.abs().sum(-1, dtype=torch.float32).max()


@contextmanager
def _undisturbed(model: nn.Module) -> Iterator[None]:
    """Run uncompiled, and then restore the random state and buffers such as running means."""
    with ExitStack() as stack:
        if hasattr(torch.compiler, "set_stance"):  # from torch 2.6
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        stack.enter_context(torch.random.fork_rng(devices=[]))
        for device in {part.device for part in model.parameters()}:
            if device.type not in ("cpu", "meta"):
                stack.enter_context(torch.random.fork_rng([device], device_type=device.type))
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        for module in model.modules():
            for name, values in list(module.named_buffers(recurse=False)):
                # The others are caches, which must stay in step with the module's attributes.
                if name not in module._non_persistent_buffers_set:
                    stack.callback(setattr, module, name, values)
                    setattr(module, name, values.clone())
        yield
