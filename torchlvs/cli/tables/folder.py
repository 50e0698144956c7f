"""A folder of images, as a table of their names."""

import os
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from torchlvs.cli.tables.table import Table, counted, listed

FILE_COLUMN = "file"
_IMAGES = {
    *(".jpg", ".jpeg", ".jpe", ".jfif", ".png", ".webp", ".avif"),
    *(".tif", ".tiff", ".bmp", ".gif", ".ppm", ".pgm"),
}
_OWN_FILES = {".csv", ".tsv", ".xlsx", ".json", ".xml"}


def read_folder(path: Path, earlier: Sequence[str] = ()) -> Table:
    """List the images in and below a folder: the `earlier` ones first, then by name."""

    def refuse(error: OSError) -> None:
        raise error

    names, others = set(), []
    for folder, below, files in os.walk(path, onerror=refuse):
        below[:] = [name for name in below if not name.startswith(".")]
        inside = Path(folder).relative_to(path)
        for file in (inside / name for name in files if not name.startswith(".")):
            name = file.as_posix()
            is_text = name == name.encode(errors="replace").decode()
            if file.suffix.lower() in _IMAGES and is_text and (path / file).is_file():
                names.add(name)
            elif file.suffix.lower() not in _OWN_FILES:
                others.append(name)
    if gone := [name for name in earlier if name not in names]:
        raise ValueError(
            f"The pool {path} has changed since the rows were selected: it lacks {listed(gone)}. "
            "Put them back. To keep an image out of the fit, label it skip."
        )
    if not names:
        raise ValueError(f"{path} holds no JPEG, PNG or other image. Give a table, or images.")
    table = Table(path, pl.DataFrame({FILE_COLUMN: [*earlier, *sorted(names - set(earlier))]}))
    if others:
        table.notices.append(
            f"{path}: left out {counted(len(others), 'file')} that torchlvs does not read as "
            f"images: {listed(sorted(others))}."
        )
    return table
