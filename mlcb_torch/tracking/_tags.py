"""Where an expert's name becomes a tag or a folder, and the charts that are made of the tags."""

import hashlib
import re
from collections.abc import Iterable
from functools import lru_cache

from tensorboard.plugins.custom_scalar.layout_pb2 import Layout

from mlcb_torch._text import encodable

_REGEX_SYNTAX = re.compile(r"[\\^$*+?()\[\]{}|\x00-\x1f]")
_UNFIT_FOR_FOLDER = re.compile(r"[^\w =,+@()\[\].-]|^[ .]|[ .]$")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)
_LONGEST_FOLDER = 60  # Characters, of up to 4 bytes each.


@lru_cache(maxsize=4096)
def expert_tags(name: str) -> tuple[str, ...]:
    """The tags of LCB, mean, UCB and updates; then those of the band chart, if it needs its own.

    A band chart looks a tag up both as a regex and as text, so it stays blank for `lcb/mlp(64)`.
    """
    text = encodable(name)
    tags = tuple(f"{kind}/{text}" for kind in ("lcb", "mean_loss", "ucb", "updates"))
    if not _REGEX_SYNTAX.search(text):
        return tags
    alias = f"{_REGEX_SYNTAX.sub('_', text)}~{_digest(name)}"
    return (*tags, *(f"~band/{alias}/{kind}" for kind in ("lcb", "mean_loss", "ucb")))


def overlay_run(name: str, taken: Iterable[str]) -> str:
    """A folder of this expert's own on any file system, named after it as nearly as can be."""
    folder = _UNFIT_FOR_FOLDER.sub("_", name[:_LONGEST_FOLDER]).replace("tfevents", "tf_events")
    run = f"experts/{folder}"
    if _WINDOWS_DEVICE.match(folder):
        run = f"experts/_{folder}"
    elif folder == name and run.casefold() not in {other.casefold() for other in taken}:
        return run
    return f"{run}~{_digest(name)}"


def custom_charts(names: Iterable[str], estimated: bool) -> Layout:
    layout = Layout()
    if estimated:
        chart = layout.category.add(title="Regret").chart.add(
            title="Estimate: L* is unknown. The band is what the bounds allow."
        )
        chart.margin.series.add(
            value="regret/estimate", lower="regret/estimate_lower", upper="regret/estimate_upper"
        )
    bands = layout.category.add(title="Bands: LCB, mean loss, UCB")
    for name in names:
        tags = expert_tags(name)
        lcb, mean, ucb = tags[4:] or tags[:3]
        bands.chart.add(title=encodable(name)).margin.series.add(value=mean, lower=lcb, upper=ucb)
    return layout


def _digest(name: str) -> str:
    return hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:8]
