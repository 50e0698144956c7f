"""The adapter for loaders that wrap a sampler without telling it what they do.

Fabric and Accelerate set the epoch from a counter that restarts with the process. Accelerate also
divides the batches among the ranks, and resumes by skipping. Neither offers a hook or leaves a mark
on the sampler, so their wrappers are found on the call stack, by their package. One whose class is
not known gets a warning, and is judged by what it holds.
"""

import inspect
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from torch.utils.data import BatchSampler, DataLoader, DistributedSampler

from torchlvs.data.replicas import world

_ACCELERATE = ("accelerate.",)
_FABRIC = ("lightning.fabric.", "lightning_fabric.")
_TORCH = ("torch.utils.data.", "torchdata.")
# Each class that is known, with the attribute that is read from it.
_KNOWN = {
    "DataLoaderShard": "batch_sampler",
    "DataLoaderDispatcher": "batch_sampler",
    "SkipDataLoader": "batch_sampler",
    "BatchSamplerShard": "num_processes",
    "SkipBatchSampler": "skip_batches",
    "_FabricDataLoader": "batch_sampler",
}


class Wrappers(NamedTuple):
    """What the loader that is calling the sampler does by itself."""

    counts_epochs: bool = False
    divides_batches: bool = False
    reads_on_one_rank: bool = False
    skips_batches: bool = False
    keeps_last_batch: bool = False


def calling_wrappers() -> Wrappers:
    """Look at the callers."""
    found, frame = [Wrappers()], inspect.currentframe()
    while frame is not None:
        module = f"{frame.f_globals.get('__name__')}."
        if module.startswith(_ACCELERATE + _FABRIC + _TORCH):
            owner = frame.f_locals.get("self")
            if module.startswith(_TORCH):
                found.append(_of_torch(owner))
            elif hasattr(type(owner), "__iter__"):
                judge = _of_accelerate if module.startswith(_ACCELERATE) else _of_fabric
                found.append(judge(owner))
        frame = frame.f_back
    return Wrappers(*map(any, zip(*found, strict=True)))


def _of_torch(owner: Any) -> Wrappers:
    return Wrappers(
        # A StatefulDataLoader skips if its batch sampler has no state, as under Accelerate.
        skips_batches=any(isinstance(part, islice) for part in _parts(owner)),
        keeps_last_batch=isinstance(owner, BatchSampler) and not getattr(owner, "drop_last", True),
    )


def _of_fabric(owner: Any) -> Wrappers:
    if isinstance(owner, DistributedSampler):  # put around a user's sampler that holds ours
        return Wrappers(divides_batches=getattr(owner, "num_replicas", 1) > 1)
    if not _is_loader(owner):
        return Wrappers()
    _known_as(owner)
    return Wrappers(counts_epochs=True)


def _of_accelerate(owner: Any) -> Wrappers:
    name = _known_as(owner)
    if not _is_loader(owner):
        skips = getattr(owner, "skip_batches", 0) > 0
        return Wrappers(divides_batches=_divides(owner), skips_batches=skips)
    if name == "SkipDataLoader":
        return Wrappers()
    has_divider = any(map(_divides, _accelerates_samplers(owner)))
    # Among several ranks a prepared loader divides by its batch sampler, or else on rank 0.
    dispatches = name == "DataLoaderDispatcher" if name else world().count > 1 and not has_divider
    return Wrappers(True, dispatches or has_divider, dispatches)


def _divides(sampler: Any) -> bool:
    """Accelerate's samplers either skip or divide."""
    return not hasattr(sampler, "skip_batches") and getattr(sampler, "num_processes", 2) > 1


def _accelerates_samplers(loader: Any) -> Iterator[Any]:
    for name in ("sampler", "batch_sampler"):
        inner = getattr(loader, name, None)
        if any(kind.__module__.startswith(_ACCELERATE) for kind in type(inner).__mro__):
            yield inner
            yield from _accelerates_samplers(inner)


def _is_loader(owner: Any) -> bool:
    return any(isinstance(part, DataLoader) for part in (owner, *_parts(owner)))


def _parts(owner: Any) -> list[Any]:
    return list(getattr(owner, "__dict__", {}).values())


def _known_as(owner: Any) -> str | None:
    for kind in type(owner).__mro__:
        if kind.__name__ in _KNOWN and hasattr(owner, _KNOWN[kind.__name__]):
            return kind.__name__
    warnings.warn(
        f"The sampler is wrapped in {type(owner).__module__}.{type(owner).__name__}, which this "
        "torchlvs does not know. It takes Accelerate to divide the rows among the ranks, and "
        "Fabric not to, but a resumed run may repeat or skip batches. Upgrade torchlvs.",
        stacklevel=1,
    )
    return None
