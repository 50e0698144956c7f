"""Finding Accelerate and Fabric. tests/callback/test_ranks.py has the renames on two ranks."""

import itertools

import pytest
import torch
from accelerate import data_loader
from lightning.fabric import wrappers
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from torch.utils.data import BatchSampler, DataLoader, Sampler

from tests.data.renaming import renamed
from torchlvs import LeveragedVolumeSampler

pytestmark = pytest.mark.filterwarnings("error:The sampler is wrapped")


def new_sampler(**options):
    return LeveragedVolumeSampler(torch.eye(24), 24, seed=0, **options)


def shards(wrap):
    """The rows of two ranks whose samplers would divide the epoch themselves."""
    batches = [wrap(new_sampler(num_replicas=2, rank=rank), rank) for rank in range(2)]
    return [row for pair in zip(*batches, strict=True) for batch in pair for row in batch]


def sharded_by(kind):
    return lambda sampler, rank: kind(BatchSampler(sampler, 3, False), 2, rank)


@pytest.mark.parametrize(
    "words",
    [["BatchSamplerShard"], ["self.num_processes"], ["BatchSamplerShard", "self.num_processes"]],
)
def test_a_renamed_batch_sampler_is_warned_of_and_still_divides_once(words):
    copy = vars(renamed(data_loader, *words))
    with pytest.warns(UserWarning, match="accelerate.moved.BatchSamplerShard.*Upgrade"):
        rows = shards(sharded_by(copy.get("BatchSamplerShard") or copy["BatchSamplerShard2"]))
    assert rows == list(new_sampler())


class Passing(Sampler):
    def __init__(self, inner):
        self.inner = inner

    def __iter__(self):
        yield from self.inner

    def __len__(self):
        return len(self.inner)


def test_a_moved_module_a_subclass_and_a_deep_stack_are_recognised():
    class Mine(data_loader.BatchSamplerShard):
        pass

    def deep(sampler, rank):
        for _ in range(30):
            sampler = Passing(sampler)
        return sharded_by(data_loader.BatchSamplerShard)(sampler, rank)

    for wrap in (sharded_by(renamed(data_loader).BatchSamplerShard), sharded_by(Mine), deep):
        assert shards(wrap) == list(new_sampler())


def test_lightnings_wrapper_around_a_users_sampler_divides_once():
    def wrap(sampler, rank):
        shard = DistributedSamplerWrapper(
            Passing(sampler), num_replicas=2, rank=rank, shuffle=False
        )
        return BatchSampler(shard, 1, False)

    assert shards(wrap) == list(new_sampler())


def test_a_renamed_skipper_neither_divides_nor_skips_twice():
    sampler = new_sampler(num_replicas=2, rank=1)
    whole = list(BatchSampler(new_sampler(num_replicas=2, rank=1), 3, False))
    list(itertools.islice(sampler, 6))
    sampler.load_state_dict(sampler.state_dict())
    skipper = renamed(data_loader, "SkipBatchSampler").SkipBatchSampler2
    with pytest.warns(UserWarning, match="does not know"):
        assert list(skipper(BatchSampler(sampler, 3, False), 2)) == whole[2:]


def test_a_renamed_fabric_loader_keeps_its_shard_and_resumes():
    first, resumed = (new_sampler(num_replicas=2, rank=1) for _ in range(2))
    list(first), list(first)
    resumed.load_state_dict(first.state_dict())
    wrap = renamed(wrappers, "_FabricDataLoader")._FabricDataLoader2
    with pytest.warns(UserWarning, match="does not know"):
        assert list(map(int, wrap(DataLoader(range(24), sampler=resumed)))) == list(first)
