"""Accelerate as it might be after a rename: its own source, with words replaced."""

import inspect
import warnings
from types import ModuleType

from torch.utils.data import DataLoader

from torchlvs import LeveragedVolumeSampler

# The words to replace, and whether rank 0 reads for all.
RENAMES = {
    "nothing": ((), False),
    "the batch sampler": (("BatchSamplerShard",), False),
    "its attribute": (("self.num_processes",), False),
    "the loader": (("DataLoaderShard",), False),
    "all three": (("BatchSamplerShard", "self.num_processes", "DataLoaderShard"), False),
    "the dispatcher": (("DataLoaderDispatcher",), True),
}


def renamed(module, *words):
    """A copy of the module, which has also moved within its package."""
    source, copy = inspect.getsource(module), ModuleType(f"{module.__package__}.moved")
    for word in words:
        assert word in source
        source = source.replace(word, f"{word}2")
    copy.__package__ = module.__package__
    exec(source, vars(copy))
    return copy


def rows_under_each_rename():
    """This rank's rows of a first epoch, and whether it was warned. The sampler has no seed."""
    from accelerate import data_loader

    found = {}
    for name, (words, dispatches) in RENAMES.items():
        sampler = LeveragedVolumeSampler(range(24), 24, adaptive=True)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            loader = renamed(data_loader, *words).prepare_data_loader(
                DataLoader(range(24), 3, sampler=sampler),
                device="cpu",
                put_on_device=True,
                dispatch_batches=dispatches,
            )
            rows = [row for batch in loader for row in batch.tolist()]
        found[name] = rows, any("does not know" in str(each.message) for each in caught)
    return found
