"""Tables and columns of pandas, polars, Arrow and `datasets`, none of which is imported here."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import Any, cast

import numpy as np

from torchlvs.sources.arrays import Source, check_shape
from torchlvs.sources.columns import (
    NumberColumns,
    Positions,
    SideBySide,
    SlicedSource,
    VectorColumn,
    listed_vectors,
)

# A column is described by the dtype of its numbers, or is already a source of vectors.
_Column = np.dtype | VectorColumn
_ARROW_FLOATS = {"halffloat": "float16", "float": "float32", "double": "float64"}


def table_source(features: Any) -> Source | None:
    """The reader for a table or a column of one of these libraries, or None for anything else."""
    kinds = {f"{kind.__module__.split('.')[0]}.{kind.__name__}" for kind in type(features).__mro__}
    source = next((read(features) for kind, read in _READERS.items() if kind in kinds), None)
    if source is None:
        return None
    source.index = features.index if hasattr(features, "iloc") else None
    return source.pickled_as(cast(Any, table_source), features)


def _table(
    num_rows: int,
    names: Sequence[Any],
    columns: Sequence[_Column],
    fetch: Callable[[slice, Positions, np.dtype], np.ndarray],
) -> Source:
    """Join columns. `fetch(run, rows, dtype)` reads a run of numeric ones as a matrix."""
    check_shape((num_rows, len(columns)))
    parts: list[SlicedSource] = []
    start = 0
    for numeric, members in groupby(columns, lambda column: isinstance(column, np.dtype)):
        group: list[Any] = list(members)
        run = slice(start, start := start + len(group))
        labels = [str(name) for name in names[run]]
        parts += [NumberColumns(num_rows, labels, group, partial(fetch, run))] if numeric else group
    if len(parts) > 1:
        return SideBySide(parts)
    if isinstance(parts[0], VectorColumn):
        parts[0].column_names = None  # a lone column cannot be out of order
    return parts[0]


def _not_numeric(name: Any, dtype: Any) -> TypeError:
    return TypeError(
        f"features has the column {name!r} of dtype {dtype}, which is not numeric. "
        "Drop it, or code it as numbers, for instance with pandas.get_dummies."
    )


def _lone(num_rows: int, column: _Column) -> Source:
    if isinstance(column, np.dtype):
        raise ValueError(
            f"features is one column of numbers, of shape ({num_rows},). Pass a 2-D table, which "
            "may have that one column, or a column that holds a vector in each row."
        )
    column.column_names = None
    return column


def _side_by_side(columns: list[np.ndarray], dtype: np.dtype) -> np.ndarray:
    return np.array(columns, dtype=dtype).T


def _pandas_frame(frame: Any) -> Source:
    def fetch(run: slice, rows: Positions, dtype: np.dtype) -> np.ndarray:
        return frame.iloc[rows].iloc[:, run].to_numpy(dtype, na_value=np.nan)

    columns = [
        _pandas_numbers(dtype) if dtype.kind in "fiub" else _pandas_column(frame.iloc[:, place])
        for place, dtype in enumerate(frame.dtypes)
    ]
    return _table(len(frame), list(frame.columns), columns, fetch)


def _pandas_numbers(dtype: Any) -> np.dtype:
    """The NumPy dtype under a nullable, Arrow or sparse one."""
    return np.dtype(getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)))


def _pandas_column(series: Any) -> _Column:
    if series.dtype.kind in "fiub":
        return _pandas_numbers(series.dtype)
    if hasattr(series.dtype, "pyarrow_dtype"):
        return _arrow_column(series.array.__arrow_array__(), series.name)
    if series.dtype == object:
        values = series.to_numpy()
        if any(isinstance(v, list | tuple) or getattr(v, "ndim", 0) for v in values):
            return listed_vectors(values, str(series.name))
    raise _not_numeric(series.name, series.dtype)


def _polars_frame(frame: Any) -> Source:
    def fetch(run: slice, rows: Positions, dtype: np.dtype) -> np.ndarray:
        # Widened first, because polars' own common dtype can be narrower than a column needs.
        return frame[rows][:, run].cast(float).to_numpy().astype(dtype, copy=False)

    return _table(len(frame), frame.columns, list(map(_polars_column, frame.get_columns())), fetch)


def _polars_column(series: Any) -> _Column:
    dtype, kind = series.dtype, str(series.dtype).lower()
    if re.fullmatch(r"(float|u?int)(8|16|32|64)", kind):
        return np.dtype(kind)
    if dtype.is_numeric() or kind == "boolean":
        return np.dtype(np.float64 if dtype.is_numeric() else bool)
    if kind.startswith(("list", "array")):
        return VectorColumn(len(series), lambda rows: series[rows].to_numpy(), series.name)
    raise _not_numeric(series.name, dtype)


def _arrow_table(table: Any) -> Source:
    def fetch(run: slice, rows: Positions, dtype: np.dtype) -> np.ndarray:
        found = [_arrow_rows(column, rows) for column in table.columns[run]]
        return _side_by_side([column.to_numpy(zero_copy_only=False) for column in found], dtype)

    names = table.schema.names
    return _table(len(table), names, list(map(_arrow_column, table.columns, names)), fetch)


def _arrow_column(values: Any, name: Any) -> _Column:
    return _arrow_described(values.type, name, len(values), partial(_arrow_vectors, values))


def _arrow_described(
    arrow_type: Any, name: Any, num_rows: int, vectors: Callable[[Positions], Any]
) -> _Column:
    kind = str(getattr(arrow_type, "storage_type", arrow_type))
    if re.fullmatch(r"u?int\d+|bool|halffloat|float|double", kind):
        return np.dtype(_ARROW_FLOATS.get(kind, kind))
    if kind.startswith("decimal"):
        return np.dtype(np.float64)
    if re.match(r"\w*list", kind):
        return VectorColumn(num_rows, vectors, str(name))
    raise _not_numeric(name, arrow_type)


def _arrow_rows(values: Any, rows: Positions) -> Any:
    return values[rows] if isinstance(rows, slice) else values.take(rows)


def _arrow_vectors(values: Any, rows: Positions) -> Any:
    if not isinstance(rows, slice):
        # Arrow's own take would first join the chunks, which copies the column.
        return [_arrow_vectors(values, slice(row, row + 1))[0] for row in rows.tolist()]
    part = values[rows]
    if hasattr(part, "chunks"):
        part = part.chunk(0) if part.num_chunks == 1 else part.combine_chunks()
    part = getattr(part, "storage", part)
    if part.null_count or np.ptp(part.value_lengths().to_numpy()):
        return part.to_pylist()  # so that the odd row can be named
    return part.flatten().to_numpy(zero_copy_only=False).reshape(len(part), -1)


def _dataset(dataset: Any, names: Sequence[str] | None = None) -> Source:
    """Read through Arrow: as Python floats, float32 values would pass for float64."""
    if dataset.format["type"] == "custom":
        raise TypeError(
            "features is a dataset with a transform. Pass the column that holds its vectors, as "
            "dataset[name], or store the transform's results with dataset.map."
        )
    names = list(names or dataset.format["columns"] or dataset.column_names)
    view = dataset.select_columns(names).with_format("arrow")

    def vectors(name: str, rows: Positions) -> Any:
        return _arrow_vectors(view[rows][name], slice(None))

    def fetch(run: slice, rows: Positions, dtype: np.dtype) -> np.ndarray:
        found = view[rows].select(names[run])
        return _side_by_side([column.to_numpy() for column in found.columns], dtype)

    columns = [
        _arrow_described(view.data.schema.field(name).type, name, len(view), partial(vectors, name))
        for name in names
    ]
    return _table(len(view), names, columns, fetch)


def _dataset_column(column: Any) -> Source:
    dataset = column.source
    if not hasattr(dataset, "format") or dataset.format["type"] == "custom":
        # A field of a nested column, or the result of the user's transform.
        source: Source = VectorColumn(
            len(column), lambda rows: column[rows if isinstance(rows, slice) else rows.tolist()]
        )
        source.in_memory = False
        return source
    return _dataset(dataset, [column.column_name])


def _lazy(features: Any) -> Source:
    raise TypeError(
        f"features is a {type(features).__name__}, whose rows cannot be looked up. Load it, or "
        "pass a function that returns an iterator of its rows in blocks."
    )


_READERS: dict[str, Callable[[Any], Source]] = {
    "pandas.DataFrame": _pandas_frame,
    "pandas.Series": lambda series: _lone(len(series), _pandas_column(series)),
    "polars.DataFrame": _polars_frame,
    "polars.Series": lambda series: _lone(len(series), _polars_column(series)),
    "polars.LazyFrame": _lazy,
    "pyarrow.Table": _arrow_table,
    "pyarrow.RecordBatch": _arrow_table,
    "pyarrow.Array": lambda values: _lone(len(values), _arrow_column(values, "values")),
    "pyarrow.ChunkedArray": lambda values: _lone(len(values), _arrow_column(values, "values")),
    "datasets.Dataset": _dataset,
    "datasets.Column": _dataset_column,
    "datasets.IterableDataset": _lazy,
    "datasets.IterableColumn": _lazy,
}
