"""Images as features."""

import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchlvs.checks import check_flag, check_integer
from torchlvs.devices import full_precision
from torchlvs.embed.cache import cache_file, embed_once, key_of
from torchlvs.embed.encoder import Encoder
from torchlvs.embed.pictures import as_pixels, is_path, open_picture
from torchlvs.pool import usable_device
from torchlvs.storage import StrPath

IMAGE_ENCODER = "facebook/dinov2-small"
_BATCH = 16
_DECODED_SIDE = 512
_MAX_FILE_BYTES = 2**30
# An encoder scales the short side, so a thin strip would grow without bound.
_MAX_ASPECT = 8


def embed_images(
    images: Iterable[Any],
    encoder: StrPath = IMAGE_ENCODER,
    *,
    size: int | None = None,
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
    items, skip_broken = list(images), check_flag(skip_broken, "skip_broken")
    if not items:
        raise ValueError("images is empty. Pass at least one image.")
    size = None if size is None else check_integer(size, "size", 16)
    source, place = Encoder(encoder), usable_device(device)
    faults: dict[bytes, str] = {}
    keys = [_key(image) for image in items]

    def name(row: int) -> str:
        return os.fspath(items[row]) if is_path(items[row]) else f"The image in row {row}"

    def embed(rows: list[int]) -> Iterator[tuple[list[int], Tensor]]:
        network = None  # not loaded if all that the cache lacks is broken
        for start in range(0, len(rows), _BATCH):
            pixels = {}
            for row in rows[start : start + _BATCH]:
                try:
                    picture = open_picture(items[row], _DECODED_SIDE)
                except ValueError as error:
                    if not skip_broken:
                        raise ValueError(
                            f"{name(row)} cannot be embedded: {error}. Remove it, or pass "
                            "skip_broken=True."
                        ) from error
                    faults[keys[row]] = str(error)
                    continue
                network = network or _Network(source, size, place)
                pixels[row] = network.prepare(picture)
            if network and pixels:
                yield list(pixels), network.embed(torch.cat(list(pixels.values())))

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
        except OSError:
            return key_of(os.fsencode(image))  # decoding it will say what is wrong
    if isinstance(image, bytes):
        return key_of(image)
    pixels = as_pixels(open_picture(image, _DECODED_SIDE))
    return key_of(str(pixels.shape).encode() + pixels.tobytes())


class _Network:
    def __init__(self, encoder: Encoder, size: int | None, device: torch.device) -> None:
        self._model, self._pools = encoder.load_model(device)
        self._model = getattr(self._model, "vision_model", self._model)  # CLIP and its kin
        if self._model.main_input_name != "pixel_values":
            raise ValueError(
                f"The encoder {encoder.name} does not read images. Give one that does."
            )
        self._processor = encoder.load("AutoImageProcessor")
        self._size, self._device = size, device
        self._options = {}
        if size is not None:
            self._processor.do_resize = self._processor.do_center_crop = False
            if "interpolate_pos_encoding" in inspect.signature(self._model.forward).parameters:
                self._options = {"interpolate_pos_encoding": True}

    def prepare(self, picture: Any) -> Tensor:
        longest = _MAX_ASPECT * min(picture.size)
        shape = [self._size or min(side, longest) for side in picture.size]
        # A processor takes a side of 1 or 3 pixels for the channels.
        picture = picture.resize([max(side, 4) for side in shape])
        return torch.from_numpy(self._processor([picture], return_tensors="np")["pixel_values"])

    def embed(self, pixels: Tensor) -> Tensor:
        with torch.no_grad(), full_precision(self._device):
            output = self._model(pixel_values=pixels.float().to(self._device), **self._options)
        if self._pools and getattr(output, "pooler_output", None) is not None:
            return output.pooler_output.flatten(1)
        states = output.last_hidden_state
        return states[:, 0] if states.ndim == 3 else states.mean((2, 3))
