"""Earlier versions' defaults, so that a stored run resumes with the command that made it.

An edition is the set of config files that one release shipped, and a run keeps the one that it
began with. `earlier/N/` has the files of edition N that mean something else in the next one.
Its `arguments.yaml` has, by `_target_` or a pattern for several, the arguments that make today's
code act as it did then.

Nothing is taken from a checkpoint but the number, as a config can name any function to call.
"""

import fnmatch
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig, OmegaConf

from mlcb_torch.cli._shipped import SHIPPED

PRESENT = 5
NEWEST_FIRST = range(PRESENT, 2, -1)
"""Those that a command is tried on. Editions 1 and 2 have no key that 3 lacks."""
EARLIER = Path(__file__).parent / "earlier"
_PROVIDER = "mlcb-edition-"


class _ShippedFiles(SearchPathPlugin):
    """After the user's own folder, if any, come an edition's files and then today's."""

    edition: int | None = None

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if self.edition is None:  # A plugin stays registered, even for another app.
            return
        paths = {each.path.removeprefix("file://"): each.path for each in search_path.get_path()}
        if (shipped := paths.get(str(SHIPPED))) is None:
            search_path.append("command-line", shipped := f"file://{SHIPPED}")
        for number, folder in _folders(self.edition).items():
            anchor = SearchPathQuery(path=shipped)
            search_path.prepend(f"{_PROVIDER}{number}", f"file://{folder}", anchor=anchor)


@contextmanager
def searching(edition: int) -> Iterator[None]:
    """Within this, Hydra composes from that edition's files."""
    Plugins.instance().register(_ShippedFiles)
    before, _ShippedFiles.edition = _ShippedFiles.edition, edition
    try:
        yield
    finally:
        _ShippedFiles.edition = before


def in_use(hydra: Any) -> int:
    """The edition that Hydra composed this job from."""
    providers = (source.provider for source in hydra.runtime.config_sources)
    numbers = [int(name.removeprefix(_PROVIDER)) for name in providers if _PROVIDER in name]
    return min(numbers, default=PRESENT)


def config_of(edition: int, config: DictConfig, hydra: Any) -> DictConfig:
    """What this job's command means in `edition`. `config` is what Hydra made of it."""
    if edition != in_use(hydra):
        config = _composed(edition, hydra)
    if edition == PRESENT:
        return config
    content = OmegaConf.to_container(config, resolve=False)
    return OmegaConf.create(with_earlier_arguments(content, edition), flags={"struct": True})


def with_earlier_arguments(content: Any, edition: int) -> Any:
    """Plain values in which each spec has, unless it says otherwise, that edition's arguments."""
    files = [folder / "arguments.yaml" for folder in _folders(edition).values()]
    tables = [yaml.safe_load(file.read_bytes()) for file in files if file.is_file()]

    def filled(value: Any) -> Any:
        if isinstance(value, list):
            return [filled(item) for item in value]
        if not isinstance(value, dict):
            return value
        spec = {key: filled(item) for key, item in value.items()}
        for table in tables:
            for pattern, arguments in table.items():
                if fnmatch.fnmatchcase(str(spec.get("_target_")), pattern):
                    spec |= {key: item for key, item in arguments.items() if key not in spec}
        return spec

    return filled(content)


def _composed(edition: int, hydra: Any) -> DictConfig:
    first = next(each.path for each in hydra.runtime.config_sources if each.provider == "main")
    more_folders = [text for text in hydra.overrides.hydra if "hydra.searchpath=" in text]
    # Hydra composes with one search path at a time, so the job's own is put aside meanwhile.
    running, GlobalHydra.instance().hydra = GlobalHydra.instance().hydra, None
    try:
        with searching(edition), initialize_config_dir(first, hydra.job.name, version_base="1.3"):
            return compose(hydra.job.config_name, [*hydra.overrides.task, *more_folders])
    finally:
        GlobalHydra.instance().hydra = running


def _folders(edition: int) -> dict[int, Path]:
    folders = {number: EARLIER / str(number) for number in range(edition, PRESENT)}
    return {number: folder for number, folder in folders.items() if folder.is_dir()}
