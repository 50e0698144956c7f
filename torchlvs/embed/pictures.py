"""Decode an image as a viewer would show it."""

import io
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

if TYPE_CHECKING:
    from PIL.Image import Image

# Pillow knows more, but hands some of them to other programs.
_FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM", "AVIF")
_NO_DATA_TAG = 42113  # GDAL's
_USUAL_NO_DATA = (-9999, -32768)
# An image's least or greatest value is no data if it lies this many spreads from all the others.
_NO_DATA_GAP = 10

Range = tuple[float, float]


def is_path(image: object) -> bool:
    """Whether an image is given as a file's name."""
    return isinstance(image, str | os.PathLike)


def as_pixels(image: Any) -> np.ndarray:
    """Check an array of pixels, and put its channels last."""
    pixels = image.cpu().numpy() if torch.is_tensor(image) else np.asarray(image)
    if pixels.ndim == 3 and pixels.shape[0] in (1, 3, 4) and pixels.shape[2] not in (1, 3, 4):
        pixels = pixels.transpose(1, 2, 0)
    if (
        pixels.dtype != np.uint8
        or pixels.shape[2:] not in ((), (1,), (3,), (4,))
        or pixels.ndim < 2
    ):
        raise TypeError(
            f"images holds {pixels.dtype} values of shape {pixels.shape}. Pass paths, Pillow "
            "images, or uint8 arrays of shape (height, width) or (height, width, 3)."
        )
    return np.ascontiguousarray(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels)


def deep_range(image: Any) -> Range | None:
    """The least and greatest value of a grey image of more than 8 bits, without its no-data.

    Raises:
        ValueError: As in `open_picture`. Other images give None, and are not decoded.
    """
    with _opened(image) as file:
        return _range_of(_values(file)) if _is_deep(file) else None


def spanning(ranges: Iterable[Range | None]) -> Range | None:
    """The range that holds all the given ones, if there are any. It is never one point."""
    ends = [end for each in ranges for end in each or ()]
    return (min(ends), max(ends) if max(ends) > min(ends) else ends[0] + 1) if ends else None


def content_of(image: Any) -> bytes:
    """All that decides how a Pillow image or an array looks."""
    values = [b""]

    def keep(deep: "Image") -> np.ndarray:
        values[0] = _values(deep).tobytes()
        return scaled(deep)

    seen = open_picture(image, 0, keep)
    return str(seen.size).encode() + seen.tobytes() + values[0]


def scaled(image: "Image", ends: Range | None = None) -> np.ndarray:
    """Map a deep image from `ends`, or its own range, to 8 bits. No-data is black."""
    values = _values(image)
    low, high = ends or _range_of(values) or (0, 1)
    return np.nan_to_num(255 * (values - low) / (high - low or 1)).clip(0, 255).astype(np.uint8)


def legacy_scaled(image: "Image") -> np.ndarray:
    """Map a deep image to 8 bits as 0.1.0 did."""
    values = np.nan_to_num(np.asarray(image, np.float32))
    return (255 * (values - values.min()) / (np.ptp(values) or 1)).astype(np.uint8)


def open_picture(image: Any, side: int, scale: Callable[["Image"], np.ndarray] = scaled) -> "Image":
    """Return an upright RGB image. A large JPEG is decoded at no less than `side` pixels a side.

    Raises:
        ValueError: The image is broken, or has more pixels than Pillow's `MAX_IMAGE_PIXELS`.
    """
    from PIL import Image, ImageOps

    with _opened(image) as file:
        if file is not image:
            file.draft(None, (side, side))
        seen = ImageOps.exif_transpose(file)
        if _is_deep(seen):  # Pillow would clip it to white
            seen = Image.fromarray(scale(seen))
        if seen.has_transparency_data:
            white = Image.new("RGBA", seen.size, "white")
            seen = Image.alpha_composite(white, seen.convert("RGBA"))
        return seen.convert("RGB")


@contextmanager
def _opened(image: Any) -> Iterator["Image"]:
    """Yield an image that may not be decoded yet, and explain what goes wrong with it."""
    from PIL import Image

    is_file = is_path(image) or isinstance(image, bytes)
    if not (is_file or isinstance(image, Image.Image)):
        image = Image.fromarray(as_pixels(image))
    Image.init()
    formats = [name for name in _FORMATS if name in Image.OPEN]
    try:
        with warnings.catch_warnings(), ExitStack() as stack:
            warnings.simplefilter("ignore")  # about metadata
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            if is_file:
                source = image if is_path(image) else io.BytesIO(image)
                image = stack.enter_context(Image.open(source, formats=formats))
            if not all(image.size):
                raise ValueError("it has no pixels")
            if _is_deep(image) and (no_data := getattr(image, "tag_v2", {}).get(_NO_DATA_TAG)):
                image = image.copy()  # which loses its tags, and keeps its info
                image.info["no_data"] = float(no_data)
            yield image
    except (Image.DecompressionBombWarning, Image.DecompressionBombError) as error:
        raise ValueError(
            f"it is too large, past the limit of {Image.MAX_IMAGE_PIXELS:,} pixels"
        ) from error
    except Image.UnidentifiedImageError as error:
        raise ValueError("it is broken, or not an image") from error
    except Exception as error:  # each decoder has its own errors
        raise ValueError(f"it cannot be read: {error}") from error


def _is_deep(image: "Image") -> bool:
    return image.mode.startswith(("I", "F"))


def _values(image: "Image") -> np.ndarray:
    """A deep image's values, with NaN for no-data."""
    values = np.array(image, np.float32)
    marks = np.array([*_USUAL_NO_DATA, image.info.get("no_data", np.nan)], np.float32)
    values[np.isin(values, marks) | ~(np.abs(values) < 1e30)] = np.nan
    return values


def _range_of(values: np.ndarray) -> Range | None:
    values = values[~np.isnan(values)]
    if not values.size:
        return None
    low, high = values.min(), values.max()
    inner = values[(low < values) & (values < high)]
    if inner.size and (reach := _NO_DATA_GAP * np.ptp(inner)):
        low = low if inner.min() - low <= reach else inner.min()
        high = high if high - inner.max() <= reach else inner.max()
    return float(low), float(high)
