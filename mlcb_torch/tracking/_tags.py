"""Where an expert's name becomes a tag or a folder, and the charts that are made of the tags."""

import hashlib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

from tensorboard.plugins.custom_scalar.layout_pb2 import Category, Layout

from mlcb_torch._common.text import encodable
from mlcb_torch.tracking._events import OVERLAY

_REGEX_SYNTAX = re.compile(r"[\\^$*+?()\[\]{}|\x00-\x1f]")
_UNFIT_FOR_FOLDER = re.compile(r"[^\w =,+@()\[\].-]|^[ .]|[ .]$")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)
_LONGEST_FOLDER = 60  # Characters, of up to 4 bytes each.
_CHARTS_AT_ONCE = 32  # The tab draws all that are not folded away, and hundreds hang the browser.
_LEADERS = 6


Band = tuple[str, str, str]
"""The first parts of the tags of a band's lower end, its middle and its upper end."""
BOUNDS: Band = ("lcb", "mean_loss", "ucb")
FORECAST: Band = ("forecast_low", "forecast", "forecast_high")
_TITLES = {
    BOUNDS: "Mean {} between LCB and UCB",
    FORECAST: "Forecast {}, had it trained in every round, with its 80% band",
}
LEADER = tuple(f"leader/{kind}" for kind in BOUNDS)
"""The band of whoever leads, which goes on when experts come and go."""


@lru_cache(maxsize=8192)
def band_tags(name: str, band: Band) -> tuple[str, ...]:
    """An expert's three tags; then three more for the band chart, if it needs its own.

    A band chart looks a tag up both as a regex and as text, so it stays blank for `lcb/mlp(64)`.
    """
    text = encodable(name)
    tags = tuple(f"{kind}/{text}" for kind in band)
    if not _REGEX_SYNTAX.search(text):
        return tags
    alias = f"{_REGEX_SYNTAX.sub('_', text)}~{_digest(name)}"
    return (*tags, *(f"~band/{alias}/{kind}" for kind in band))


def overlay_run(name: str, taken: Iterable[str]) -> str:
    """A folder of this expert's own on any file system, named after it as nearly as can be."""
    folder = _UNFIT_FOR_FOLDER.sub("_", unicodedata.normalize("NFC", name)[:_LONGEST_FOLDER])
    # TensorBoard takes any path with "tfevents" in its last part for an event file.
    folder = folder.replace("tfevents", "tf_events")
    run = f"{OVERLAY}/_{folder}" if _WINDOWS_DEVICE.match(folder) else f"{OVERLAY}/{folder}"
    if run.casefold() in {other.casefold() for other in taken}:
        return f"{run}~{_digest(name)}"
    return run


def custom_charts(ranking: Sequence[str], estimated: bool, forecasts: bool, loss: str) -> Layout:
    """`loss` is what the scores are called."""
    layout = Layout()
    charts = layout.category.add(title="The run").chart
    charts.add(title="The paper's bound Δ(T)").multiline.tag.append("regret/bound")
    if estimated:
        charts.add(title="Regret, estimated (L* is unknown)").margin.series.add(
            value="regret/estimate", lower="regret/estimate_lower", upper="regret/estimate_upper"
        )
    else:
        charts.add(title="Regret against L*").multiline.tag.append("regret/cumulative")
    charts.add(title=f"Served {loss}").multiline.tag.append("served/loss")
    titles = {band: title.format(loss) for band, title in _TITLES.items()}
    bands = (BOUNDS, FORECAST) if forecasts else (BOUNDS,)
    shown = len(ranking) if len(ranking) <= _CHARTS_AT_ONCE else _LEADERS
    for band in bands:
        _add_bands(layout.category.add(title=f"{titles[band]}, best first"), ranking[:shown], band)
    for band in bands:
        for start in range(shown, len(ranking), _CHARTS_AT_ONCE):
            some = ranking[start : start + _CHARTS_AT_ONCE]
            title = f"{titles[band]}, places {start + 1} to {start + len(some)}"
            _add_bands(layout.category.add(title=title, closed=True), some, band)
    return layout


def _add_bands(category: Category, names: Sequence[str], band: Band) -> None:
    for name in reversed(names):  # TensorBoard draws a category's band charts last to first.
        lower, middle, upper = band_tags(name, band)[-3:]
        chart = category.chart.add(title=encodable(name))
        chart.margin.series.add(value=middle, lower=lower, upper=upper)


def _digest(name: str) -> str:
    return hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:8]
