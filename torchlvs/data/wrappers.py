"""The adapter for loaders that wrap a sampler without telling it what they do.

Fabric and Accelerate set the epoch from a counter that restarts with the process. Accelerate also
divides the batches among the ranks, and resumes by skipping. None offers a hook or leaves a mark on
the sampler, so they are recognised by their classes on the call stack. Where that fails, a sampler
behaves as a `DistributedSampler` would.
"""

import inspect
from itertools import islice
from typing import Any, NamedTuple

_MODULES = {
    "accelerate.data_loader",
    "lightning.fabric.wrappers",
    "lightning_fabric.wrappers",
    "torch.utils.data.sampler",
    "torchdata.stateful_dataloader.stateful_dataloader",
}
_DEPTH = 16


class Wrappers(NamedTuple):
    """What the loader that is calling the sampler does by itself."""

    counts_epochs: bool
    divides_batches: bool
    reads_on_one_rank: bool
    skips_batches: bool
    keeps_last_batch: bool


def calling_wrappers() -> Wrappers:
    """Look at the callers."""
    found = _callers()
    dispatches = "DataLoaderDispatcher" in found
    # A StatefulDataLoader skips if its batch sampler has no state, as under Accelerate.
    slices = any(isinstance(getattr(own, "_sampler_iter", None), islice) for own in found.values())
    return Wrappers(
        counts_epochs=dispatches or "DataLoaderShard" in found or "_FabricDataLoader" in found,
        divides_batches=dispatches
        or getattr(found.get("BatchSamplerShard"), "num_processes", 1) > 1,
        reads_on_one_rank=dispatches,
        skips_batches=slices or getattr(found.get("SkipBatchSampler"), "skip_batches", 0) > 0,
        keeps_last_batch=not getattr(found.get("BatchSampler"), "drop_last", True),
    )


def _callers() -> dict[str, Any]:
    found, frame = {}, inspect.currentframe()
    for _ in range(_DEPTH):
        if frame is None:
            break
        if frame.f_globals.get("__name__") in _MODULES:
            owner = frame.f_locals.get("self")
            found[type(owner).__name__] = owner
        frame = frame.f_back
    return found
