"""The look that the package's pictures share. Pyplot is left alone, so no window is needed."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager

Colour = tuple[float, float, float]
INK: Colour = (0.1, 0.1, 0.1)

# For names in scripts that Matplotlib's own font lacks, where one of these is installed.
_FALLBACK_FONTS = ("Noto Sans CJK JP", "Arial Unicode MS", "Microsoft YaHei", "Malgun Gothic")

_STYLE: dict[Any, Any] = {
    # Labels hold users' text, in which `$` is a dollar.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.limits": (-4, 8),
    "axes.formatter.useoffset": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "font.size": 9.5,
    "grid.color": "0.92",
    "legend.frameon": False,
}


@contextmanager
def plain_style() -> Iterator[None]:
    """Our style over Matplotlib's defaults, whatever the user's own settings are."""
    defaults: dict[Any, Any] = {k: v for k, v in mpl.rcParamsDefault.items() if "backend" not in k}
    installed = fontManager.get_font_names()
    defaults["font.family"] = ["DejaVu Sans", *(f for f in _FALLBACK_FONTS if f in installed)]
    with mpl.rc_context(defaults | _STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        yield


def colours(count: int) -> list[Colour]:
    """Ten strong colours, then their pale twins, then over again."""
    pairs = mpl.colormaps["tab20"]
    return [pairs(2 * (index % 10) + index // 10 % 2)[:3] for index in range(count)]


def render(figure: Figure, kind: str) -> bytes:
    figure.savefig(content := io.BytesIO(), dpi=110, format=kind)
    return content.getvalue()


def save(figure: Figure, path: Path) -> None:
    path.write_bytes(render(figure, path.suffix[1:].lower() or "png"))
