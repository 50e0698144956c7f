"""Pools that are not one array in memory."""

import tracemalloc
from unittest import mock

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from torchlvs import Pool, select
from torchlvs.linalg.rows import Rows

CUTS = [7, 7, 17_000, 33_001]


@pytest.fixture(scope="module")
def features():
    return np.random.default_rng(0).standard_t(4, (40_000, 64)).astype(np.float32)


def save_shards(features, folder):
    paths = [folder / f"{number}.npy" for number in range(len(CUTS) + 1)]
    for path, shard in zip(paths, np.split(features, CUTS), strict=True):
        np.save(path, shard)
    return paths


def memory_map(features, folder):
    np.save(folder / "all.npy", features)
    return np.load(folder / "all.npy", mmap_mode="r")


def reusing_one_buffer(features, _):
    def blocks():
        buffer = np.empty((1000, 64), dtype=np.float32)
        for block in np.split(features, 40):
            buffer[:] = block
            yield buffer

    return blocks


@pytest.mark.parametrize(
    "make",
    [
        memory_map,
        save_shards,
        reusing_one_buffer,
        lambda features, _: np.split(features, CUTS),
        lambda features, _: DataLoader(
            TensorDataset(torch.from_numpy(features).view(8, -1, 64)), None
        ),
    ],
)
def test_every_source_gives_the_result_of_the_array_in_memory(features, make, tmp_path, device):
    pool, expected = Pool(make(features, tmp_path), device=device), Pool(features, device=device)
    assert torch.equal(pool.leverage(), expected.leverage())
    for budget in (40, 200):
        assert select(pool, budget, seed=0) == select(expected, budget, seed=0)


def test_a_stream_of_known_length_is_read_twice_and_peeked_at(features):
    rows_read = 0

    def blocks():
        nonlocal rows_read
        for block in np.split(np.tile(normalised, (4, 1)), 160):
            rows_read += len(block)
            yield block

    normalised = features - features.mean(1, keepdims=True)
    assert Pool(blocks, num_rows=160_000).rank == 64
    assert 2 * 160_000 <= rows_read < 2.2 * 160_000


def test_selecting_with_a_ridge_takes_two_passes_and_gives_the_pools_rows(features):
    with mock.patch.object(Rows, "scan", autospec=True, side_effect=Rows.scan) as scan:
        selection = select(features, 40, seed=0)
    assert (scan.call_count, selection.ridge > 0) == (2, True)
    assert selection == select(Pool(features), 40, seed=0)


def test_a_mapped_array_that_needs_converting_is_never_copied_whole(tmp_path):
    mapped = memory_map(np.random.default_rng(0).random((300_000, 64)).astype(">f4"), tmp_path)
    tracemalloc.start()
    select(mapped, 200)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < mapped.nbytes / 4


def test_a_progress_bar_names_each_pass(features, capsys):
    Pool(features)
    assert capsys.readouterr().err == ""
    Pool(features, progress=True)
    shown = capsys.readouterr().err
    assert "Moments" in shown
    assert "Leverage" in shown


def truncate(path):
    path.write_bytes(path.read_bytes()[:-100])


def test_a_truncated_shard_is_named_whenever_it_happens(features, tmp_path):
    paths = save_shards(features, tmp_path)
    pool = Pool(paths)
    truncate(paths[2])
    for action in (lambda: Pool(paths), lambda: select(pool, 200)):
        with pytest.raises(ValueError, match=r"2\.npy is truncated.*Write it again"):
            action()


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "truncated"), (b"a,b\n1,2\n", "no numeric matrix"), (np.ones((2, 3)), "same width")],
)
def test_a_shard_of_another_kind_is_explained(features, tmp_path, content, message):
    paths = save_shards(features, tmp_path)
    paths[1].write_bytes(content) if isinstance(content, bytes) else np.save(paths[1], content)
    with pytest.raises(ValueError, match=message):
        Pool(paths)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda block: block[::-1], "changed after it was first read, in row 0"),
        (lambda block: block[1:], "gave 499 rows where 500 were expected"),
        (lambda block: np.r_[block, block], "gave more rows"),
        (lambda block: block[:, 1:], "same width"),
    ],
)
def test_a_stream_that_changes_between_passes_is_refused(features, change, message):
    reads = 0

    def blocks():
        nonlocal reads
        reads += 1
        yield change(features[:500]) if reads > 3 else features[:500]

    with pytest.raises(ValueError, match=message):
        Pool(blocks)


def test_an_array_on_disk_that_changes_between_passes_is_refused():
    class ReadOnDemand:
        shape, values = (1000, 3), np.random.default_rng(0).standard_normal((1000, 3))

        def __getitem__(self, rows):
            found = self.values[rows].copy()
            self.values[-1] += 1
            return found

    with pytest.raises(ValueError, match="changed after it was first read, in row 999"):
        Pool(ReadOnDemand())


def test_features_changed_under_a_pool_are_refused():
    features = torch.randn(50, 3)
    pool = Pool(features)
    features *= 3
    with pytest.raises(ValueError, match="build a new Pool"):
        select(pool, 10)


def test_sources_that_cannot_be_read_are_explained(features):
    with pytest.raises(TypeError, match="only once"):
        Pool(iter([features]))
    with pytest.raises(ValueError, match=r"not a \.npy file"):
        Pool("table.csv")
    with pytest.raises(FileNotFoundError, match=r"missing\.npy"):
        Pool(["missing.npy"])
    with pytest.raises(ValueError, match="no block"):
        Pool(lambda: iter([]))
