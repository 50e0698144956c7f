"""A pool as the commands see it: a file, its coding and its features."""

import zlib
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchlvs.cli.columns.coding import Coding, Column, encode, locate, vectors
from torchlvs.cli.columns.inference import chosen_kinds, infer_coding
from torchlvs.cli.columns.reader import ColumnReader
from torchlvs.cli.options import Overrides, Reading
from torchlvs.cli.tables import read_file
from torchlvs.cli.tables.limits import check_shape
from torchlvs.cli.tables.parquet import is_vector
from torchlvs.cli.tables.table import Matrix, Table, counted


@dataclass
class Recipe:
    """All that it takes to turn a file into the same features again.

    Attributes:
        stamp: Tells the file that ``reading`` describes from other files.
    """

    coding: Coding
    reading: Reading
    stamp: str

    def to_dict(self) -> dict[str, Any]:
        """Return a form that JSON can hold."""
        return asdict(self)

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Recipe":
        """Rebuild what :meth:`to_dict` gave."""
        coding = {**fields["coding"], "columns": [Column(**c) for c in fields["coding"]["columns"]]}
        reading = {**fields["reading"], "missing": tuple(fields["reading"]["missing"])}
        return cls(Coding(**coding), Reading(**reading), fields["stamp"])

    def reading_for(self, path: Path, given: Reading) -> Reading:
        """Complete the user's options with the stored ones that apply to this file."""
        same_file = path.is_file() and stamp_of(path) == self.stamp
        stored = self.reading if same_file else Reading()
        chosen = {name: value for name, value in asdict(given).items() if value is not None}
        chosen["missing"] = tuple(dict.fromkeys(self.reading.missing + given.missing))
        return replace(stored, **chosen)


@dataclass
class PoolFile:
    """A pool that has been read and coded.

    Attributes:
        reader: The table's cells, or ``None`` for a matrix that is used as it is.
        places: The name in the file of each column that the coding uses.
    """

    source: Table | Matrix
    recipe: Recipe
    features: Any
    reader: ColumnReader | None
    places: dict[str, str]

    def __len__(self) -> int:
        return len(self.source)

    @property
    def coding(self) -> Coding:
        """How the columns became features."""
        return self.recipe.coding

    def without(self, names: list[str], note: str) -> "PoolFile":
        """Return the pool with more columns left out."""
        if not names:
            return self
        columns = [
            Column(column.name, "excluded", note) if column.name in names else column
            for column in self.coding.columns
        ]
        coding = replace(self.coding, columns=columns)
        if not coding.used:
            raise ValueError("No column is left to serve as a feature. Exclude fewer.")
        spans = self.coding.spans()
        kept = np.r_[tuple(spans[column.name] for column in coding.used)]
        return replace(
            self, recipe=replace(self.recipe, coding=coding), features=self.features[:, kept]
        )

    def newly_excluded(self, overrides: Overrides) -> list[str]:
        """Return the used columns that the options exclude, and refuse other changes of coding."""
        if self.coding.matrix and overrides != Overrides():
            raise ValueError(
                "The pool was used as one matrix when the rows were selected, so column options "
                "do not apply. Drop them, or add --no-record."
            )
        chosen = chosen_kinds([column.name for column in self.coding.columns], overrides)
        for column in self.coding.columns:
            if (
                chosen.get(column.name, column.kind) not in (column.kind, "excluded")
                and column.kind != "unused"
            ):
                raise ValueError(
                    f"Column {column.name!r} was coded otherwise when the rows were selected "
                    f"({column.note}). Drop the option, or add --no-record."
                )
        return [column.name for column in self.coding.used if chosen.get(column.name) == "excluded"]


def open_pool(path: Path, reading: Reading, overrides: Overrides) -> PoolFile:
    """Read a pool and choose its coding."""
    source = read_file(path, reading)
    if isinstance(source, Matrix) and overrides == Overrides():
        width = source.values.shape[1]
        note = f"{counted(width, 'number')} a row, used as they are"
        coding = Coding(
            [Column("features", "vector", note, length=width)], named=False, matrix=True
        )
        return PoolFile(source, Recipe(coding, reading, stamp_of(path)), source.values, None, {})
    reader = ColumnReader(_as_table(source), reading)
    return _encode(reader, Recipe(infer_coding(reader, overrides), reading, stamp_of(path)))


def reopen_pool(path: Path, reading: Reading, recipe: Recipe) -> PoolFile:
    """Read a pool and repeat a stored coding on it."""
    coding = recipe.coding
    reading = recipe.reading_for(path, reading)
    expected = [column.name for column in coding.used] if coding.named else []
    source = read_file(path, reading, expected)
    recipe = Recipe(coding, reading, stamp_of(path))
    one_vector = [column.kind for column in coding.used] == ["vector"]
    if not (coding.matrix or (one_vector and isinstance(source, Matrix))):
        return _encode(ColumnReader(_as_table(source), reading), recipe)
    if isinstance(source, Table):
        source = Matrix(path, _as_matrix(ColumnReader(source, reading)), source.notices)
    if source.values.shape[1] != coding.used[0].length:
        raise ValueError(
            f"{path} has {counted(source.values.shape[1], 'column')} and the pool had "
            f"{coding.used[0].length:,}. Give features of the same kind."
        )
    return PoolFile(source, recipe, source.values, None, {})


def _encode(reader: ColumnReader, recipe: Recipe) -> PoolFile:
    places = locate(recipe.coding, reader.table)
    return PoolFile(reader.table, recipe, encode(recipe.coding, reader, places), reader, places)


def _as_table(source: Table | Matrix) -> Table:
    if isinstance(source, Table):
        return source
    check_shape(len(source), source.values.shape[1], source.path)
    return source.to_table()


def _as_matrix(reader: ColumnReader) -> np.ndarray:
    """Take a table's lists of numbers, or else all its columns, as they are."""
    table = reader.table
    lists = [column for column in table.cells.iter_columns() if is_vector(column)]
    if len(lists) == 1:
        return vectors(table, lists[0].name, len(lists[0].drop_nulls()[0]))
    remedy = "The pool was a matrix, so give numbers only."
    return np.column_stack(
        [
            reader.require(name, reader.numbers(name), "a number", remedy)
            for name in table.cells.columns
        ]
    )


def stamp_of(path: Path) -> str:
    """Tell one file from another, without reading all of it."""
    with path.open("rb") as file:
        return f"{path.stat().st_size}:{zlib.crc32(file.read(2**16)):08x}"
