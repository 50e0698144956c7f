"""Decode an image as a viewer would show it."""

import io
import os
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

if TYPE_CHECKING:
    from PIL.Image import Image

# Pillow knows more, but hands some of them to other programs.
_FORMATS = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM", "AVIF")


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


def open_picture(image: Any, side: int) -> "Image":
    """Return an upright RGB image. A large JPEG is decoded at no less than `side` pixels a side.

    Raises:
        ValueError: The image is broken, or has more pixels than Pillow's `MAX_IMAGE_PIXELS`.
    """
    from PIL import Image

    if isinstance(image, Image.Image):
        return _as_seen(image)
    if not (is_path(image) or isinstance(image, bytes)):
        return _as_seen(Image.fromarray(as_pixels(image)))
    Image.init()
    formats = [name for name in _FORMATS if name in Image.OPEN]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about metadata
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            with Image.open(
                image if is_path(image) else io.BytesIO(image), formats=formats
            ) as file:
                file.draft(None, (side, side))
                return _as_seen(file)
    except (Image.DecompressionBombWarning, Image.DecompressionBombError) as error:
        raise ValueError(
            f"it is too large, past the limit of {Image.MAX_IMAGE_PIXELS:,} pixels"
        ) from error
    except Image.UnidentifiedImageError as error:
        raise ValueError("it is broken, or not an image") from error
    except Exception as error:  # each decoder has its own errors
        raise ValueError(f"it cannot be read: {error}") from error


def _as_seen(image: "Image") -> "Image":
    from PIL import Image, ImageOps

    image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):
        # Pillow would clip deep greys to white. Scans seldom fill their range, so stretch it.
        values = np.nan_to_num(np.asarray(image, np.float32))
        image = Image.fromarray(np.uint8(255 * (values - values.min()) / (np.ptp(values) or 1)))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")
