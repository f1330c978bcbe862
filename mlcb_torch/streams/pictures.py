"""Picture files as tensors, read the same way for training and for prediction."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

__all__ = ["find_pictures", "read_picture", "standardise"]

_SUFFIXES = re.compile(r"\.(avif|bmp|gif|jfif|jpe?g|p[gp]m|png|tiff?|webp)", re.IGNORECASE)
# Pillow goes by content, not by name, and would hand PostScript to an outside program.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "PPM", "TIFF", "WEBP", "AVIF")


def find_pictures(folder: str | os.PathLike[str]) -> list[Path]:
    """The pictures in and below `folder`, sorted. Hidden files and folders are passed over."""
    return [path for path in _files(Path(folder), ()) if _SUFFIXES.fullmatch(path.suffix)]


def read_picture(path: str | os.PathLike[str], shape: Sequence[int]) -> Tensor:
    """uint8 of `shape` [channels, height, width]: upright, on white, and scaled to fit."""
    channels, height, width = shape
    Image.init()
    try:
        with Image.open(path, formats=[name for name in _FORMATS if name in Image.OPEN]) as file:
            picture = _opaque(_eight_bit(ImageOps.exif_transpose(file)))
            picture = picture.convert("L" if channels == 1 else "RGB")
    except Exception as error:  # Each decoder fails in its own way.
        reason = "its format is unknown" if type(error) is Image.UnidentifiedImageError else error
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


def _eight_bit(picture: Image.Image) -> Image.Image:
    """Pillow's own conversion clips deeper grey at 255, which turns most of it white."""
    if picture.mode != "F" and not picture.mode.startswith("I"):
        return picture
    values = np.nan_to_num(np.asarray(picture, dtype=np.float64))
    if picture.mode.startswith("I;16") or values.max() > 255:
        values = values / 257
    elif picture.mode == "F" and values.max() <= 1:
        values = values * 255
    return Image.fromarray(values.round().clip(0, 255).astype(np.uint8))


def _opaque(picture: Image.Image) -> Image.Image:
    if not picture.has_transparency_data:
        return picture
    return Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture.convert("RGBA"))
