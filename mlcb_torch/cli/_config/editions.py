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
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.plugins import Plugins
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from mlcb_torch.cli._config.arguments import SHIPPED

PRESENT = 5
NEWEST_FIRST = range(PRESENT, 2, -1)
"""Those that a command is tried on. Editions 1 and 2 have no key that 3 lacks."""
EARLIER = Path(__file__).parent / "earlier"
_PROVIDER = "mlcb-edition-"


class _EarlierFiles(SearchPathPlugin):
    edition = PRESENT

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        _put_before_shipped(search_path, self.edition)


@contextmanager
def searching(edition: int) -> Iterator[None]:
    """Within this, Hydra composes from that edition's files."""
    Plugins.instance().register(_EarlierFiles)
    _EarlierFiles.edition = edition
    try:
        yield
    finally:
        _EarlierFiles.edition = PRESENT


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
    search_path = ConfigSearchPathImpl()
    for source in hydra.runtime.config_sources:
        if not source.provider.startswith((_PROVIDER, "hydra.searchpath")):
            search_path.append(source.provider, f"{source.schema}://{source.path}")
    _put_before_shipped(search_path, edition)
    more_folders = [text for text in hydra.overrides.hydra if "hydra.searchpath=" in text]
    config = ConfigLoaderImpl(search_path).load_configuration(
        hydra.job.config_name, [*hydra.overrides.task, *more_folders], RunMode.RUN, from_shell=False
    )
    return OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])


def _put_before_shipped(search_path: ConfigSearchPath, edition: int) -> None:
    """The user's own files still come first. If the shipped ones are yet to come, at the end."""
    paths = {entry.path.removeprefix("file://"): entry.path for entry in search_path.get_path()}
    for number, folder in _folders(edition).items():
        source = f"{_PROVIDER}{number}", f"file://{folder}"
        if (shipped := paths.get(str(SHIPPED))) is None:
            search_path.append(*source)
        else:
            search_path.prepend(*source, anchor=SearchPathQuery(path=shipped))


def _folders(edition: int) -> dict[int, Path]:
    folders = {number: EARLIER / str(number) for number in range(edition, PRESENT)}
    return {number: folder for number, folder in folders.items() if folder.is_dir()}
