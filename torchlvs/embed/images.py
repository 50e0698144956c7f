"""Images as features."""

import math
import os
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchlvs.checks import check_flag, check_integer
from torchlvs.embed import pictures
from torchlvs.embed.cache import cache_file, embed_once, key_of
from torchlvs.embed.encoder import as_encoder
from torchlvs.embed.image_network import ImageNetwork
from torchlvs.embed.items import as_items
from torchlvs.embed.pictures import Range, is_path, open_picture
from torchlvs.pool import usable_device
from torchlvs.storage import StrPath

IMAGE_ENCODER = "facebook/dinov2-small"
_BATCH = 16
_DECODED_SIDE = 512
_MAX_FILE_BYTES = 2**30


def embed_images(
    images: Iterable[Any],
    encoder: StrPath = IMAGE_ENCODER,
    *,
    size: int | None = None,
    value_range: tuple[float, float] | None = None,
    skip_broken: bool = False,
    device: torch.device | str = "cpu",
    cache: bool | StrPath = True,
    progress: bool | None = None,
) -> Tensor:
    """Turn each image into a vector, for a `Pool` or a learner.

    An image with more pixels than Pillow's `Image.MAX_IMAGE_PIXELS` is refused before it is
    decoded.

    Args:
        images: Paths, files' bytes, Pillow images, or uint8 arrays.
        encoder: A model's name on the Hugging Face hub, or a folder. Code that comes with a model
            is never run.
        size: Scale every image to this many pixels a side, in place of the encoder's own size.
            Half the side takes about a quarter of the time.
        value_range: The values that are black and white in grey images of more than 8 bits. By
            default, the least and the greatest in all of them, which a warning names.
        skip_broken: Give a broken or refused image a row of NaN and a warning, not an error.
        device: Where the encoder runs.
        cache: As in `embed_texts`. An image is known by its content, not by its name.
        progress: Whether to show a bar. By default, only on a terminal.

    Returns:
        Float32 on the CPU, shape `(n, d)`.
    """
    if is_path(images) or isinstance(images, bytes):
        raise TypeError(
            "images is one file or folder. Pass a list, such as sorted(folder.glob(…))."
        )
    if tuple(getattr(images, "shape", ()))[2:] in ((3,), (4,)):
        raise TypeError("images is one array of colours. Pass a list that holds it.")
    items, skip_broken = as_items(images, "images"), check_flag(skip_broken, "skip_broken")
    if not items:
        raise ValueError("images is empty. Pass at least one image.")
    size = None if size is None else check_integer(size, "size", 16)
    source, place = as_encoder(encoder), usable_device(device)
    side = _DECODED_SIDE if source.legacy else max(_DECODED_SIDE, size or 0)
    faults: dict[bytes, str] = {}

    def name(row: int) -> str:
        return os.fspath(items[row]) if is_path(items[row]) else f"The image in row {row}"

    def leave_out(row: int, key: bytes, error: ValueError) -> bytes:
        if not skip_broken:
            raise ValueError(
                f"{name(row)} cannot be embedded: {error}. Remove it, or pass skip_broken=True."
            ) from error
        faults[key] = str(error)
        return key

    keys, ranges = [], {}
    for row, image in enumerate(items):
        try:
            keys.append(_key(image))
            ranges[row] = pictures.deep_range(image)
        except ValueError as error:
            keys[row:] = [leave_out(row, f"broken {row}".encode(), error)]
    deep = {row: ends for row, ends in ranges.items() if ends and not source.legacy}
    ends = _checked(value_range) if value_range is not None else _guess(list(deep.values()))
    for row in deep:
        keys[row] = key_of(keys[row] + str(ends).encode())
    scale = pictures.legacy_scaled if source.legacy else partial(pictures.scaled, ends=ends)

    def embed(rows: list[int]) -> Iterator[tuple[list[int], Tensor]]:
        network = None  # not loaded if all that the cache lacks is broken
        rows = [row for row in rows if keys[row] not in faults]
        for start in range(0, len(rows), _BATCH):
            inputs = {}
            for row in rows[start : start + _BATCH]:
                try:
                    picture = open_picture(items[row], side, scale)
                except ValueError as error:
                    leave_out(row, keys[row], error)
                    continue
                network = network or ImageNetwork(source, size, place)
                inputs[row] = network.prepare(picture)
            if network and inputs:
                yield list(inputs), network.embed(list(inputs.values()))

    file = cache_file(cache, ["images", source.identity(), size])
    embeddings = embed_once(keys, embed, file, progress)
    if not embeddings.numel():
        raise ValueError(
            f"No image can be embedded. {name(0)}: {faults[keys[0]]}. Check the files."
        )
    for row, key in enumerate(keys):
        if key in faults:
            warnings.warn(f"{name(row)} is left out: {faults[key]}.", stacklevel=2)
    return embeddings


def _key(image: Any) -> bytes:
    if is_path(image):
        try:
            with Path(image).open("rb") as file:
                return key_of(file.read(min(os.fstat(file.fileno()).st_size, _MAX_FILE_BYTES)))
        except OSError as error:
            raise ValueError(f"it cannot be read: {error}") from error
    if isinstance(image, bytes):
        return key_of(image)
    return key_of(pictures.content_of(image))


def _checked(value_range: Any) -> Range:
    try:
        low, high = map(float, value_range)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise ValueError(f"value_range is {value_range!r}. Pass two numbers, the lesser first.")
    return low, high


def _guess(ranges: list[Range]) -> Range | None:
    if ends := pictures.spanning(ranges):
        warnings.warn(
            f"Grey images of more than 8 bits are scaled from {ends[0]:g} (black) to {ends[1]:g} "
            f"(white). To embed other images on the same scale, pass value_range={ends}.",
            stacklevel=3,
        )
    return ends
