import pickle

import pytest
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    IterableDataset,
    Subset,
    TensorDataset,
    default_collate,
)

from torchlvs import LeveragedVolumeSampler, WeightedDataset

FEATURES = torch.randn(30, 3, generator=torch.Generator().manual_seed(0))
ROWS = torch.arange(30)


def new_sampler(source=FEATURES):
    return LeveragedVolumeSampler(source, 12, seed=0)


def expected():
    indices = list(new_sampler())
    return list(map(int, indices)), torch.tensor([index.weight for index in indices])


def only_batch(dataset, **options):
    sampler = new_sampler(dataset)
    sampler.set_features(FEATURES)
    (batch,) = DataLoader(WeightedDataset(dataset), sampler=sampler, batch_size=12, **options)
    return batch


class FetchesBatches:
    def __len__(self):
        return 30

    def __getitem__(self, row):
        raise AssertionError("rows must be fetched together")

    def __getitems__(self, rows):
        assert all(type(row) is int for row in rows)
        return [{"row": row} for row in rows]


class CollatesItself(FetchesBatches):
    def __getitems__(self, rows):
        return {"row": torch.tensor(rows)}


def hugging_face():
    import datasets

    return datasets.Dataset.from_dict({"row": ROWS.tolist()}).with_format("torch")


@pytest.mark.parametrize(
    ("make", "key"),
    [
        (lambda: TensorDataset(ROWS, FEATURES), 0),
        (lambda: list(zip(ROWS, FEATURES, strict=True)), 0),
        (lambda: [{"row": row} for row in range(30)], "row"),
        (lambda: Subset(TensorDataset(torch.arange(-5, 30)), range(5, 35)), 0),
        (FetchesBatches, "row"),
        (hugging_face, "row"),
    ],
    ids=["tensors", "tuples", "dicts", "subset", "getitems", "hugging face"],
)
def test_datasets_as_people_have_them(make, key):
    batch, weights = only_batch(make())
    assert batch[key].tolist() == expected()[0]
    assert torch.equal(weights, expected()[1])


def test_a_collate_fn_for_plain_items_is_adapted():
    ragged = [{"tokens": torch.ones(row + 1)} for row in range(30)]
    pad = WeightedDataset.collate(lambda items: pad_sequence([i["tokens"] for i in items], True))
    padded, weights = only_batch(ragged, collate_fn=pad)
    assert (padded.sum(1) - 1).tolist() == expected()[0]
    assert torch.equal(weights, expected()[1])


@pytest.mark.parametrize("collate", [lambda batch: batch, WeightedDataset.collate(dict)])
def test_a_dataset_that_collates_itself(collate):
    batch, weights = only_batch(CollatesItself(), collate_fn=collate)
    assert batch["row"].tolist() == expected()[0]
    assert torch.equal(weights, expected()[1])


def test_loaders_without_automatic_batches():
    dataset = WeightedDataset(ROWS)
    singles = list(DataLoader(dataset, sampler=new_sampler(), batch_size=None))
    assert [int(row) for row, _ in singles] == expected()[0]
    in_one = BatchSampler(new_sampler(), 12, drop_last=False)
    ((rows, weights),) = DataLoader(dataset, sampler=in_one, batch_size=None)
    assert rows.tolist() == expected()[0]
    assert torch.equal(weights, expected()[1])


@pytest.mark.parametrize(("context", "workers"), [("fork", 2), ("spawn", 1)])
def test_workers_see_the_same_rows_weights_and_default_dtype(context, workers):
    def epochs(**options):
        loader = DataLoader(WeightedDataset(ROWS), sampler=new_sampler(), batch_size=5, **options)
        return [batch for _ in range(3) for batch in loader]

    torch.set_default_dtype(torch.float64)
    try:
        alone = epochs()
        helped = epochs(
            num_workers=workers, multiprocessing_context=context, persistent_workers=True
        )
    finally:
        torch.set_default_dtype(torch.float32)
    assert alone[0][1].dtype == torch.float64
    torch.testing.assert_close(helped, alone, rtol=0, atol=0)


def test_an_index_is_an_int_that_keeps_its_weight_through_pickling():
    index = next(iter(new_sampler()))
    copy = pickle.loads(pickle.dumps(index))
    assert isinstance(copy, int)
    assert (copy, copy.weight) == (index, index.weight)
    (rows,) = DataLoader(ROWS, sampler=new_sampler(), batch_size=12)
    assert rows.tolist() == expected()[0]


def test_a_plain_sampler_is_refused():
    with pytest.raises(TypeError, match="sampler=LeveragedVolumeSampler"):
        next(iter(DataLoader(WeightedDataset(ROWS), shuffle=True)))


@pytest.mark.parametrize("use", [WeightedDataset, new_sampler])
def test_an_iterable_dataset_is_refused(use):
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(ROWS)

        def __len__(self):
            return 30

    with pytest.raises(TypeError, match="map-style dataset"):
        use(Stream())


@pytest.mark.parametrize("dataset", [FetchesBatches(), CollatesItself()], ids=["items", "batches"])
def test_rows_come_third_or_under_a_key(dataset):
    def batch_of(collate_fn, **options):
        wrapped = WeightedDataset(dataset, **options)
        return next(iter(DataLoader(wrapped, 12, sampler=new_sampler(), collate_fn=collate_fn)))

    collate = dict if isinstance(dataset, CollatesItself) else default_collate
    rows, weights = torch.tensor(expected()[0]), expected()[1]
    found = batch_of(WeightedDataset.collate(collate), rows=True)
    torch.testing.assert_close(found, ({"row": rows}, weights, rows))
    found = batch_of(collate, weight_key="weight", row_key="place")
    torch.testing.assert_close(found, {"row": rows, "weight": weights, "place": rows})
    with pytest.raises(ValueError, match="key 'row' already"):
        batch_of(collate, weight_key="weight", row_key="row")


@pytest.mark.parametrize(
    "options",
    [{"row_key": "r"}, {"weight_key": "w", "rows": True}, {"weight_key": "w", "row_key": "w"}],
)
def test_keys_that_do_not_go_together_are_refused(options):
    with pytest.raises(ValueError, match="another as row_key"):
        WeightedDataset(ROWS, **options)


@pytest.mark.parametrize("length", [20, 40])
def test_a_dataset_of_another_length_than_the_samplers_is_refused(length):
    loader = DataLoader(WeightedDataset(range(length)), sampler=new_sampler())
    with pytest.raises(ValueError, match=f"source has 30 rows.*dataset has {length}"):
        next(iter(loader))
