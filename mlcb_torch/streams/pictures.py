"""Picture files as tensors, read the same way for training and for prediction."""

import logging
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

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
_LUMA = np.array([[0.299], [0.587], [0.114]], dtype=np.float32)


def find_pictures(folder: str | os.PathLike[str]) -> list[Path]:
    """The pictures in and below `folder`, sorted. Hidden files and folders are passed over."""
    files = _files(Path(folder), ())
    if others := [path for path in files if _OTHER_SUFFIXES.fullmatch(path.suffix)]:
        log.warning(
            f"Left out: {len(others):,} picture(s) in a format that is not read, such as "
            f"{others[0]}. Convert them to PNG."
        )
    return [path for path in files if _SUFFIXES.fullmatch(path.suffix)]


def read_picture(path: str | os.PathLike[str], shape: Sequence[int], deep: bool = False) -> Tensor:
    """uint8 of `shape` [channels, height, width]: upright, on white, and scaled to fit.

    Args:
        deep: A file of more than 8 bits keeps them, as floats in which its format's white is 255.
    """
    channels, height, width = shape
    try:
        planes = _planes(path, channels, deep)
    except Exception as error:  # Each decoder fails in its own way.
        reason = _why_unknown(path) if type(error) is Image.UnidentifiedImageError else error
        raise ValueError(f"{path} cannot be read as a picture: {reason}.") from error
    scaled = [
        np.array(plane.resize((width, height), Image.Resampling.BILINEAR)) for plane in planes
    ]
    return torch.from_numpy(np.stack(scaled)).expand(*shape).contiguous()


def standardise(pixels: Tensor, mean: Sequence[float], std: Sequence[float]) -> Tensor:
    """(pixels / 255 − mean) / std, by channel, for [..., channels, height, width]."""
    centre, spread = torch.tensor([mean, std], dtype=torch.float32)[:, :, None, None]
    return (pixels.float() / 255).sub_(centre).div_(spread)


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


def _planes(path: str | os.PathLike[str], channels: int, deep: bool) -> Sequence[Image.Image]:
    """One for each channel, or one for all."""
    with _opened(path) as file:
        low_bytes = _low_bytes(path) if deep and ";16" in str(file.tile) else None
        picture = _upright(file)
        if picture.mode == "F" or picture.mode.startswith("I"):
            # Pillow's own conversion clips these at 255, which turns most of them white.
            values = np.nan_to_num(np.asarray(picture, dtype=np.float64))
            black, white = _grey_range(file) or (0, _white(values, picture.mode, deep))
            values = (values - black) * 255 / (white - black)
            values = values.astype(np.float32) if deep else values.round().clip(0, 255).astype("u1")
            return [Image.fromarray(values)]
        if low_bytes is None:
            return _opaque(picture).convert("L" if channels == 1 else "RGB").split()
        values = (np.asarray(picture, dtype=np.float32) * 256 + low_bytes) / 257
        colours = values[..., :3]
        if picture.mode == "RGBA":
            colours = 255 + (colours - 255) * values[..., 3:] / 255
        colours = colours @ _LUMA if channels == 1 else colours
        return [Image.fromarray(plane) for plane in colours.transpose(2, 0, 1)]


def _opened(path: str | os.PathLike[str]) -> Any:
    Image.init()
    return Image.open(path, formats=[name for name in _FORMATS if name in Image.OPEN])


def _upright(file: Image.Image) -> Image.Image:
    file.load()
    # It turns the picture first, and then writes the tags anew, which a mistyped one stops.
    with suppress(Exception):
        ImageOps.exif_transpose(file, in_place=True)
    return file


def _low_bytes(path: str | os.PathLike[str]) -> np.ndarray | None:
    """Pillow keeps the high bytes of 16-bit colour. Told the other byte order, it keeps the low."""
    with _opened(path) as file:
        for place, tile in enumerate(file.tile):
            layout, *rest = [tile[3]] if isinstance(tile[3], str) else tile[3]
            if not re.fullmatch("RGBA?;16[BLN]", layout):
                return None
            swapped = layout[:-1] + ("L" if layout.endswith("B") else "B")
            remake = getattr(tile, "_make", tuple)  # A named tuple from Pillow 11 on.
            file.tile[place] = remake([*tile[:3], (swapped, *rest) if rest else swapped])
        return np.asarray(_upright(file))


def _grey_range(file: Image.Image) -> tuple[int, int] | None:
    """The values of black and of white, if the file's format is a grey of 9 to 16 bits."""
    if file.mode == "F":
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


def _white(values: np.ndarray, mode: str, deep: bool) -> int:
    """Floats and 32-bit numbers have no customary one. Only for bytes must it fit the picture."""
    if deep:
        return 1 if mode == "F" else 65535
    whites = (1, 255) if mode == "F" else (255,)
    return next((white for white in whites if values.max() <= white), 65535)


def _opaque(picture: Image.Image) -> Image.Image:
    if not picture.has_transparency_data:
        return picture
    return Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture.convert("RGBA"))
