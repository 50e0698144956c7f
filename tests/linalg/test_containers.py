"""Features as people hold them: frames, columns of vectors and sparse matrices."""

from decimal import Decimal

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch

from torchlvs import Pool, select
from torchlvs.sources.reading import as_source, chain_sources

RNG = np.random.default_rng(0)
VALUES = (RNG.standard_normal((60, 4)) * (RNG.random((60, 4)) < 0.6)).astype(np.float32)
FLOAT32, FLOAT64 = np.finfo(np.float32).eps, np.finfo(np.float64).eps


def named(values):
    return dict(zip("abcd", values.T, strict=True))


def dataset(values):
    return datasets.Dataset(pa.table({"vector": list(values), "text": ["word"] * len(values)}))


def fixed_size(values):
    return pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])


CONTAINERS = {
    "pandas": lambda x: pd.DataFrame(x, index=np.arange(len(x))[::-1]),
    "pandas nullable": lambda x: pd.DataFrame(x).astype("Float32"),
    "pandas arrow": lambda x: pd.DataFrame(x).astype("float32[pyarrow]"),
    "pandas sparse": lambda x: pd.DataFrame(x).astype(pd.SparseDtype(np.float32, 0)),
    "pandas vectors": lambda x: pd.Series(list(x), index=np.arange(len(x))[::-1]),
    "pandas tensors": lambda x: pd.Series(list(torch.from_numpy(x))),
    "pandas arrow vectors": lambda x: pd.Series(pd.arrays.ArrowExtensionArray(fixed_size(x))),
    "pandas mixed": lambda x: pd.DataFrame({"a": x[:, 0], "v": list(x[:, 1:3]), "b": x[:, 3]}),
    "object array": lambda x: pd.Series(list(x)).to_numpy(),
    "polars": lambda x: pl.DataFrame(x),
    "polars arrays": lambda x: pl.Series(x),
    "polars lists": lambda x: pl.Series(x).arr.to_list(),
    "polars mixed": lambda x: pl.DataFrame({"v": x[:, :3].copy(), "b": x[:, 3]}),
    "polars blocks": lambda x: [pl.DataFrame(named(x[:9])), pl.DataFrame(named(x[9:]))[:, ::-1]],
    "arrow table": lambda x: pa.table(named(x)),
    "arrow batch": lambda x: pa.record_batch({"v": fixed_size(x)}),
    "arrow lists": lambda x: pa.array([x[0], *x])[1:],
    "arrow chunks": lambda x: pa.chunked_array([fixed_size(x[:9]), fixed_size(x[9:])]),
    "arrow tensors": pa.FixedShapeTensorArray.from_numpy_ndarray,
    "datasets column": lambda x: dataset(x)["vector"],
    "datasets reordered": lambda x: dataset(x[::-1]).select(range(59, -1, -1))["vector"],
    "datasets formatted": lambda x: dataset(x).with_format("torch", columns=["vector"]),
    "datasets transformed": lambda x: dataset(-x).with_transform(
        lambda batch: {"vector": -np.float32(batch["vector"])}
    )["vector"],
    "datasets table": lambda x: datasets.Dataset(pa.table(named(x))),
    "list of arrays": list,
    "list of tensors": lambda x: list(torch.from_numpy(x).requires_grad_()),
    "scipy csr": scipy.sparse.csr_matrix,
    "scipy coo": scipy.sparse.coo_array,
    "scipy csc": scipy.sparse.csc_array,
    "scipy stream": lambda x: lambda: map(scipy.sparse.csr_array, np.split(x, 3)),
    "torch coo": lambda x: torch.from_numpy(x).to_sparse(),
    "torch hybrid": lambda x: torch.from_numpy(x).to_sparse(1),
    "torch csr": lambda x: torch.from_numpy(x).to_sparse_csr(),
    "torch csc": lambda x: torch.from_numpy(x).to_sparse_csc(),
}


def read(source, size=7):
    return torch.cat([block.cpu().clone() for block in source.blocks(size)]).numpy()


@pytest.mark.filterwarnings("ignore:Sparse CS")
@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_container_gives_the_arrays_values_precision_and_rows(kind):
    features, rows = CONTAINERS[kind](VALUES.copy()), np.array([59, 3, 3, 20, 0])
    source = as_source(features)
    np.testing.assert_array_equal(read(source), VALUES)
    np.testing.assert_array_equal(source.take(rows, slice(1, 3)), VALUES[rows, 1:3])
    assert source.take(rows[:0]).shape == (0, 4)
    assert (source.dtype, source.epsilons.tolist()) == (torch.float32, [FLOAT32] * 4)
    found, expected = select(features, 12, seed=0), select(VALUES, 12, seed=0)
    assert found.indices.tolist() == expected.indices.tolist()


TABLES = [pd.DataFrame, pl.DataFrame, pa.table, lambda data: datasets.Dataset(pa.table(data))]


@pytest.mark.parametrize("table", TABLES)
def test_each_column_keeps_its_name_value_and_precision(table):
    columns = {"x": VALUES[:, 0], "count": np.arange(60) + 2**40, "flag": VALUES[:, 1] > 0}
    source = as_source(table(columns))
    assert source.column_names == ("x", "count", "flag")
    assert source.epsilons.tolist() == [FLOAT32, FLOAT64, FLOAT64]
    np.testing.assert_array_equal(read(source), np.column_stack(list(columns.values())))


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["1", "2", "3"], "column 'odd' of dtype .* not numeric"),
        (np.arange(3).astype("datetime64[ms]"), "column 'odd' of dtype .* not numeric"),
        ([1, None, 3], "nan in row 1, column 1"),
        ([[1.0, 2.0], [1.0, 2.0], [3.0]], "'odd'.*1 numbers in row 2, and 2 in row 0"),
        ([[1.0, 2.0], None, [3.0, 4.0]], "'odd'.*None in row 1"),
        ([[1.0, 2.0], [1.0, None], [3.0, 4.0]], "nan in row 1, column 2"),
        ([["1"], ["2"], ["3"]], "'odd'.*vectors of real numbers"),
        ([[[1.0]], [[2.0]], [[3.0]]], "2-D|real numbers"),
    ],
)
def test_a_column_that_is_not_all_numbers_is_named(table, column, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Pool(table({"fine": [0.5, 1.5, 4.0], "odd": column}))


@pytest.mark.parametrize("table", TABLES[1:3])
def test_decimals_and_missing_booleans_are_read(table):
    source = as_source(table({"price": [Decimal("1.25"), Decimal(2)], "sold": [True, None]}))
    np.testing.assert_array_equal(read(source), [[1.25, 1], [2, np.nan]])


@pytest.mark.parametrize(
    ("vectors", "expected"),
    [
        ([[0, 1], [0.5, 2]], [[0, 1], [0.5, 2]]),
        ([np.float16([0, 1]), np.float64([1e9 + 1, 2])], [[0, 1], [1e9 + 1, 2]]),
    ],
)
def test_the_first_vector_does_not_narrow_the_others(vectors, expected):
    assert read(as_source(pd.Series(vectors)), 1).tolist() == expected


def test_sparse_dummies_stand_beside_dense_columns():
    frame = pd.DataFrame({"x": VALUES[:, 0], "kind": list("abc") * 20})
    sparse, dense = (Pool(pd.get_dummies(frame, sparse=sparse)) for sparse in (True, False))
    assert (sparse.rank, sparse.fingerprint) == (4, dense.fingerprint)


def test_a_sparse_matrix_is_never_dense_as_a_whole():
    places, shape = np.array([[1, 999_999], [5, 7]]), (10**6, 10**6)
    for matrix in (
        scipy.sparse.coo_array(([2.0, 3.0], places), shape),
        torch.sparse_coo_tensor(places, [2.0, 3.0], shape, check_invariants=True),
    ):
        source = as_source(matrix)
        assert next(source.blocks(2)).nonzero().tolist() == [[1, 5]]
        assert source.take(np.arange(10**6), slice(6, 8)).sum(0).tolist() == [0, 3]
        with pytest.raises(ValueError, match="Reduce the columns"):
            Pool(matrix)


def test_a_list_of_vectors_stays_on_its_device(device):
    source = as_source(list(torch.from_numpy(VALUES).to(device)))
    assert source.device == device
    np.testing.assert_array_equal(read(source), VALUES)


def test_unlike_sources_chain_by_name_in_a_dtype_that_holds_all(device):
    whole = np.r_[VALUES, VALUES, np.full((2, 4), 2**40 + 1)]
    parts = torch.from_numpy(VALUES).to(device), pd.DataFrame(named(VALUES))
    first = chain_sources([as_source(part) for part in parts])
    last = pl.DataFrame(named(whole[120:].astype(np.int64)))[:, ::-1]
    chain = as_source(chain_sources([first, as_source(last)]))
    assert (first.device, chain.column_names) == (device, tuple("abcd"))
    assert chain.epsilons.tolist() == [FLOAT32] * 4
    np.testing.assert_array_equal(read(chain), whole)
    np.testing.assert_array_equal(chain.take(np.array([121, 0, 70])), whole[[121, 0, 70]])
    with pytest.raises(ValueError, match="3 columns, and the rows before it have 4"):
        chain_sources([first, as_source(VALUES[:, :3])])
    with pytest.raises(ValueError, match="lacks 'a' and has the unknown 'z'"):
        chain_sources([first, as_source(last.rename({"a": "z"}))])


@pytest.mark.parametrize(
    ("features", "message"),
    [
        (pd.Series([1.0, 2.0]), "one column of numbers"),
        (pl.DataFrame(VALUES).lazy(), "LazyFrame.*Load it"),
        (lambda: iter([{"x": VALUES}]), r"keys \['x'\]"),
        (pd.DataFrame({"kind": pd.Categorical([1, 2])}), "not numeric"),
        (pa.table({"kind": pa.array([1, 2]).dictionary_encode()}), "not numeric"),
        (scipy.sparse.csr_array(VALUES * 1j), "real numbers"),
    ],
)
def test_what_is_no_matrix_is_explained(features, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Pool(features)
