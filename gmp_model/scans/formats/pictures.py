"""PNG, BMP, JPEG and the like: one grey image a file."""

from pathlib import Path

import numpy as np

from gmp_model.errors import InputError
from gmp_model.scans.stack import Stack, reading

JPEG_SUFFIXES = (".jpg", ".jpeg")
SUFFIXES = (".png", ".bmp", ".pgm", ".jp2", ".webp", *JPEG_SUFFIXES)
# In a JPEG 2000 stream, the marker of the coding style, and how far after it a 1 stands for the reversible wavelet.
_CODING_STYLE, _WAVELET = b"\xff\x52", 13


def picture(path: Path) -> Stack:
    from PIL import Image

    with reading(path), Image.open(path) as file:
        shape, kind = (file.height, file.width), file.format
        if kind != "MPO" and getattr(file, "n_frames", 1) > 1:
            raise InputError(f"{path} is an animation. Export it as a TIFF stack, or as one image a view.")
    return Stack.of(path, shape, lambda window: _grey(path, _decoded(path, kind))[window])


def is_lossy(path: Path) -> bool:
    from PIL import Image

    with reading(path), Image.open(path) as file:
        kind = file.format
    if kind == "WEBP":
        return b"VP8L" not in path.read_bytes()
    if kind == "JPEG2000":
        stream = path.read_bytes().partition(b"\xff\x4f\xff\x51")[2]
        at = stream.find(_CODING_STYLE) + _WAVELET
        return stream[at : at + 1] != b"\x01"
    return kind in ("JPEG", "MPO")


def _decoded(path: Path, kind: str | None) -> np.ndarray:
    import imagecodecs
    from PIL import Image

    with reading(path):
        # Pillow would cut their 16-bit colours to 8 bits.
        if kind in ("PNG", "JPEG2000"):
            return (imagecodecs.png_decode if kind == "PNG" else imagecodecs.jpeg2k_decode)(path.read_bytes())
        with Image.open(path) as file:
            return np.asarray(file.convert("RGB") if file.mode in ("P", "1", "CMYK") else file)


def _grey(path: Path, image: np.ndarray) -> np.ndarray:
    if image.ndim == 2:
        return image
    # A second or a fourth channel is the opacity.
    if image.shape[2] > 2 and (image[..., 1:3] != image[..., :1]).any():
        raise InputError(f"{path} is a colour image. Export the detector's grey values, in 16 bits if you can.")
    return image[..., 0]
