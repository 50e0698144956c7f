"""Columns of texts and of images, embedded by an encoder that records and heads remember."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torchlvs.cli.columns.coding import Coding, Column, EncoderMark
from torchlvs.cli.columns.reader import ColumnReader
from torchlvs.cli.console import Console

# Their embeddings tell one encoder from another, wherever it is kept and whatever it is called.
_PROBE_TEXT = "Which 3 rows should Zoë label first?"
_PROBE_IMAGE = (np.arange(48 * 64 * 3).reshape(48, 64, 3) % 251).astype(np.uint8)
_PROBE_LENGTH = 16
_PROBE_TOLERANCE = 0.02
# Beside a few standardised columns, each of those then counts like a text's strongest direction.
_LEAST_TEXT_VARIANCE = 10.0


@dataclass(frozen=True)
class Embedder:
    """What the user has said about the encoder, and where it runs."""

    encoder: str | None = None
    image_size: int | None = None
    device: str = "cpu"
    console: Console | None = None

    def embed(
        self, coding: Coding, reader: ColumnReader, places: dict[str, str]
    ) -> dict[str, np.ndarray]:
        """Embed the coding's texts or images. A broken image gets a row of NaN.

        A new coding learns its encoder here, and a stored one is held to it.
        """
        if not coding.embedded:
            if self.encoder or self.image_size:
                raise ValueError(
                    f"{reader.table.path} has no texts or images for an encoder. Name a column "
                    "with --text, or drop --encoder and --image-size."
                )
            return {}
        is_new = coding.encoder is None
        mark = coding.encoder or EncoderMark(_usual_encoder(coding), self.image_size)
        if self.image_size not in (None, mark.image_size):
            raise ValueError("The rows were selected at another size. Drop --image-size.")
        if self.encoder:
            folder = Path(self.encoder)
            mark = replace(mark, name=str(folder.resolve()) if folder.is_dir() else self.encoder)
        elif Path(mark.name).is_absolute() and not Path(mark.name).is_dir():
            raise FileNotFoundError(
                f"The encoder {mark.name} is gone. Name its place with --encoder."
            )
        embeddings = {}
        for column in coding.embedded:
            cells = reader.typed(places[column.name]).to_list()
            if column.kind == "image":
                cells = [reader.table.path / name for name in reader.table.cells[:, 0]]
            with self.console.paused() if self.console else nullcontext():
                vectors = self._run(column, mark, cells)
            probe = vectors[0, :_PROBE_LENGTH].tolist()
            mark = mark if mark.probe else replace(mark, probe=probe)
            column.length = column.length or vectors.shape[1]
            if vectors.shape[1] != column.length or _differ(probe, mark.probe):
                raise ValueError(
                    f"The encoder {mark.name} gives other embeddings than those the rows were "
                    "selected with. Name the original with --encoder, or add --no-record to fit."
                )
            embeddings[column.name] = vectors[1:]
        coding.encoder = mark
        if is_new:
            _complete(coding, embeddings)
        return embeddings

    def _run(self, column: Column, mark: EncoderMark, cells: list) -> np.ndarray:
        from torchlvs.embed import embed_images, embed_texts

        progress = bool(self.console and self.console.shows_progress)
        if column.kind == "text":
            texts = [_PROBE_TEXT, *cells]
            return embed_texts(texts, mark.name, device=self.device, progress=progress).numpy()
        return embed_images(
            [_PROBE_IMAGE, *cells],
            mark.name,
            size=mark.image_size,
            skip_broken=True,
            device=self.device,
            progress=progress,
        ).numpy()


def _usual_encoder(coding: Coding) -> str:
    from torchlvs.embed import images, texts

    return texts.TEXT_ENCODER if coding.embedded[0].kind == "text" else images.IMAGE_ENCODER


def _differ(probe: list[float], stored: list[float]) -> bool:
    return bool(
        np.linalg.norm(np.subtract(probe, stored)) > _PROBE_TOLERANCE * np.linalg.norm(stored)
    )


def _complete(coding: Coding, embeddings: dict[str, np.ndarray]) -> None:
    """Describe the embedded columns, and let them count at least as much as all the others."""
    assert coding.encoder is not None
    others = [column for column in coding.used if column.name not in embeddings]
    variance = max(len(others), _LEAST_TEXT_VARIANCE) / len(embeddings)
    for column in coding.embedded:
        column.note = f"{column.kind}s, as {column.length:,} numbers from {coding.encoder.name}"
        if others:
            total = float(embeddings[column.name].var(axis=0, dtype=np.float64).sum())
            column.scale = (total / variance) ** 0.5 if total > 1e-10 else 0.0
