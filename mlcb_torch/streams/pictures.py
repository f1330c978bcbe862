"""Picture files as tensors, read the same way for training and for prediction."""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps, TiffImagePlugin, features
from torch import Tensor

__all__ = ["find_pictures", "read_picture", "standardise"]

log = logging.getLogger("mlcb_torch")

_SUFFIXES = re.compile(r"\.(avif|bmp|gif|jfif|jpe?g|p[gp]m|png|tiff?|webp)", re.IGNORECASE)
_OTHER_SUFFIXES = re.compile(
    r"\.(hei[cf]|jxl|jp2|j2k|p[bn]m|tga|exr|dcm|dng|psd|svg)", re.IGNORECASE
)
# Pillow goes by content, not by name, and would hand PostScript to an outside program.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "PPM", "TIFF", "WEBP", "AVIF")
# Those that a Pillow may lack, and their bytes 8 to 11.
_OPTIONAL_FORMATS = {"AVIF": (b"avif", b"avis"), "WebP": (b"WEBP",)}


def find_pictures(folder: str | os.PathLike[str]) -> list[Path]:
    """The pictures in and below `folder`, sorted. Hidden files and folders are passed over."""
    files = _files(Path(folder), ())
    if others := [path for path in files if _OTHER_SUFFIXES.fullmatch(path.suffix)]:
        log.warning(
            f"Left out: {len(others):,} picture(s) in a format that is not read, such as "
            f"{others[0]}. Convert them to PNG."
        )
    return [path for path in files if _SUFFIXES.fullmatch(path.suffix)]


def read_picture(path: str | os.PathLike[str], shape: Sequence[int]) -> Tensor:
    """uint8 of `shape` [channels, height, width]: upright, on white, and scaled to fit."""
    channels, height, width = shape
    Image.init()
    try:
        with Image.open(path, formats=[name for name in _FORMATS if name in Image.OPEN]) as file:
            picture = _opaque(_eight_bit(ImageOps.exif_transpose(file), _grey_range(file)))
            picture = picture.convert("L" if channels == 1 else "RGB")
    except Exception as error:  # Each decoder fails in its own way.
        reason = _why_unknown(path) if type(error) is Image.UnidentifiedImageError else error
        raise ValueError(f"{path} cannot be read as a picture: {reason}.") from error
    pixels = np.array(picture.resize((width, height), Image.Resampling.BILINEAR))
    return torch.from_numpy(pixels.reshape(height, width, channels)).permute(2, 0, 1).contiguous()


def standardise(pixels: Tensor, mean: Sequence[float], std: Sequence[float]) -> Tensor:
    """(pixels / 255 − mean) / std, by channel, for uint8 [..., channels, height, width]."""
    centre, spread = torch.tensor([mean, std], dtype=torch.float32)[:, :, None, None]
    return pixels.float().div_(255).sub_(centre).div_(spread)


def is_hidden(path: Path) -> bool:
    return path.name.startswith(".") or path.name == "__MACOSX"


def _files(folder: Path, above: tuple[Path, ...]) -> list[Path]:
    if (real := folder.resolve()) in above:  # A link back up.
        return []
    found = []
    for path in sorted(folder.iterdir()):
        if not is_hidden(path):
            found += _files(path, (*above, real)) if path.is_dir() else [path]
    return found


def _why_unknown(path: str | os.PathLike[str]) -> str:
    with Path(path).open("rb") as file:
        start = file.read(12)
    for name, marks in _OPTIONAL_FORMATS.items():
        if start[8:] in marks and name.lower() not in features.get_supported_modules():
            return (
                f"it is {name}, which Pillow {Image.__version__} as installed does not read. Run "
                "pip install --upgrade pillow, or convert it to PNG"
            )
    return "its format is unknown"


def _grey_range(file: Image.Image) -> tuple[int, int] | None:
    """The values of black and of white, if the file's format is a grey of 9 to 16 bits."""
    if not file.mode.startswith("I"):
        return None
    if not isinstance(file, TiffImagePlugin.TiffImageFile):
        return 0, 65535  # Pillow stretches a PGM's own range to this.
    tags = file.tag_v2
    if (bits := tags[TiffImagePlugin.BITSPERSAMPLE][0]) > 16:
        return None
    is_signed = tags.get(TiffImagePlugin.SAMPLEFORMAT, (1,))[0] == 2
    low = -(2 ** (bits - 1)) if is_signed else 0
    high = low + 2**bits - 1
    return (high, low) if tags.get(TiffImagePlugin.PHOTOMETRIC_INTERPRETATION) == 0 else (low, high)


def _eight_bit(picture: Image.Image, grey_range: tuple[int, int] | None) -> Image.Image:
    """Pillow's own conversion clips deeper grey at 255, which turns most of it white."""
    if picture.mode != "F" and not picture.mode.startswith("I"):
        return picture
    values = np.nan_to_num(np.asarray(picture, dtype=np.float64))
    if grey_range is None:  # Floats and 32-bit numbers have no customary white.
        whites = (1, 255) if picture.mode == "F" else (255,)
        grey_range = 0, next((white for white in whites if values.max() <= white), 65535)
    black, white = grey_range
    values = (values - black) * 255 / (white - black)
    return Image.fromarray(values.round().clip(0, 255).astype(np.uint8))


def _opaque(picture: Image.Image) -> Image.Image:
    if not picture.has_transparency_data:
        return picture
    return Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture.convert("RGBA"))
