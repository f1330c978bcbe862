"""One run from start to end: build, restore, play, write the results."""

import dataclasses
import logging
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from mlcb_torch._common.tensors import same
from mlcb_torch.cli import _assembly, _checkpoint, _report, _seeding
from mlcb_torch.cli._errors import blaming
from mlcb_torch.cli._folder import CHECKPOINT, PICTURE, SUMMARY, RunFolder
from mlcb_torch.cli._loop import Loop, Tally
from mlcb_torch.cli._ranks import Ranks
from mlcb_torch.cli._settings import Settings
from mlcb_torch.cli._signals import StopRequest
from mlcb_torch.export import save_best_model
from mlcb_torch.tracking import TensorBoardLogger

log = logging.getLogger("mlcb_torch")


class Run:
    """Building one only reads. It raises if the configuration or the checkpoint will not do."""

    def __init__(
        self, config: DictConfig, overrides: list[str], checkpoint: Path | None, ranks: Ranks
    ) -> None:
        self._ranks = ranks
        self._settings = settings = Settings.read(config)
        if settings.threads is not None:
            torch.set_num_threads(settings.threads)
        saved = None if checkpoint is None else _checkpoint.read(checkpoint)
        experts: Mapping[str, Any] = {}
        if checkpoint is not None and saved is not None:
            experts = _checkpoint.SavedExperts(checkpoint, saved["selector"].pop("experts"))
        saved = ranks.from_lead(saved)
        if ranks.count > 1 and config.stream.get("path") == "-":
            raise ValueError("Each rank reads the stream, so it cannot be a pipe. Give a file.")
        stream = _assembly.open_stream(config, settings)
        horizon = settings.length(stream.info) if saved is None else saved["identity"]["horizon"]
        _assembly.fill_in(config, stream.info, settings.horizon or horizon)
        self.config: Any = OmegaConf.to_container(config, resolve=True)
        self._origin: dict[str, Any] = {
            "identity": _assembly.identity(config),
            "machine": {"device": settings.device, "threads": torch.get_num_threads()},
            "overrides": overrides,
        }
        if saved is not None:
            _checkpoint.check_same_run(saved, self._origin["identity"])
        self._parts = _assembly.assemble(config, settings, stream, ranks)
        if ranks.count > 1:
            self._check_same_as_lead()
        self._source, self._tally, self._tracking = checkpoint, Tally(), None
        if saved is not None:
            own = ranks.scatter(experts)
            with blaming(f"Cannot resume from {checkpoint or 'the checkpoint'}"):
                self._restore(saved, own)

    def play(
        self, folder: RunFolder, hparams: Mapping[str, Any], stop: StopRequest
    ) -> dict[str, Any]:
        """Play the rounds, fill the folder and return the summary."""
        selector = self._parts.selector
        checkpoint, info = folder.path / CHECKPOINT, self._parts.stream.info
        logger = TensorBoardLogger(
            selector,
            folder.path,
            optimal_loss=info.optimal_loss if self._settings.score is None else None,
            expert_optima=(info.expert_optima or None) if self._settings.score is None else None,
            state=self._tracking,
        )

        def save(position: Mapping[str, Any]) -> None:
            self._save(checkpoint, position, logger.state_dict())

        with closing(logger):
            self._play_rounds(save, stop, save_first=checkpoint != self._source)
            summary = self._write_results(folder.path, finished=stop.signal is None)
            logger.log_hparams(hparams, {k: summary[k] for k in ("served_loss", "holdout_loss")})
            if selector.rounds:
                logger.save_picture(folder.path / PICTURE)
        return summary

    def follow(self, stop: StopRequest) -> None:
        """What the other ranks do while the lead plays."""
        selector = self._parts.selector

        def save(position: Mapping[str, Any]) -> None:
            list(self._ranks.gather(selector.state_dict()["experts"]))

        self._play_rounds(save, stop, save_first=False)
        if selector.rounds:
            selector.best_model()

    @property
    def reads_files(self) -> bool:
        """Whether `mlcb-predict` knows how to turn files into this run's inputs."""
        return self._parts.stream.preprocessing()["kind"] in ("table", "image")

    def introduction(self) -> str:
        selector, machine = self._parts.selector, self._origin["machine"]
        count = len(self._origin["identity"]["pool"])
        return (
            f"Training {min(selector.budget, count)} of {count} experts a round "
            f"(device={machine['device']}, threads={machine['threads']})"
            + (f" on {self._ranks.count} ranks" if self._ranks.count > 1 else "")
            + (f", resuming after round {selector.rounds:,}." if selector.rounds else ".")
        )

    def _check_same_as_lead(self) -> None:
        """Ranks that disagreed would wait for each other in different places, or train apart."""
        settings, stream = self._settings, self._parts.stream
        own = {
            "settings": (self._origin["identity"], settings.limits(stream.info)),
            "data": (stream.info.batches_per_pass, stream.state_dict()),
        }
        for part, leads in self._ranks.from_lead(own).items():
            if not same(own[part], leads):
                raise ValueError(
                    f"Rank {self._ranks.rank} has other {part} than rank 0. Give every node the "
                    "same command, configs and data."
                )

    def _play_rounds(
        self, save: Callable[[Mapping[str, Any]], None], stop: StopRequest, save_first: bool
    ) -> None:
        selector, stream = self._parts.selector, self._parts.stream
        if self._ranks.from_lead(save_first):
            save(stream.state_dict())
        Loop(selector, stream, self._settings, self._tally, save, self._ranks).run(stop)

    def _save(self, path: Path, position: Mapping[str, Any], tracking: Any) -> None:
        state: dict[str, Any] = {
            "selector": self._parts.selector.state_dict(),
            "stream": position,
            "tally": dataclasses.asdict(self._tally),
            "tracking": tracking,
            "random": _seeding.generator_states(),
        }
        remote = self._ranks.gather(state["selector"]["experts"])
        try:
            _checkpoint.write(path, self._origin | state, remote)
        finally:
            for _ in remote:  # After a full disk, the other ranks are still waiting to send.
                pass

    def _restore(self, saved: Mapping[str, Any], experts: Mapping[str, Any]) -> None:
        selector, stream = self._parts.selector, self._parts.stream
        selector.load_state_dict(saved["selector"] | {"experts": experts})
        stream.load_state_dict(saved["stream"])
        if (length := self._settings.length(stream.info)) is not None and length < selector.rounds:
            raise ValueError(
                f"It has {selector.rounds} rounds already, but this run would end after {length}. "
                f"rounds counts from the run's start: give rounds={selector.rounds} or more."
            )
        self._tally, self._tracking = Tally(**saved["tally"]), saved["tracking"]
        _seeding.restore_generators(saved["random"])
        for key, now in self._origin["machine"].items():
            if (then := saved["machine"][key]) != now:
                log.warning("The run had %s=%s, so with %s it may round otherwise.", key, then, now)

    def _write_results(self, folder: Path, finished: bool) -> dict[str, Any]:
        selector, stream = self._parts.selector, self._parts.stream
        rows, holdout_loss = selector.leaderboard(), None
        if selector.rounds:
            model = selector.best_model()
            save_best_model(folder, model, name=rows[0].name, stream=stream)
            holdout_loss = _report.holdout_loss(model, stream.holdout(), self._parts.score)
        summary = {
            "rounds": selector.rounds,
            "examples": self._tally.examples,
            "served_loss": self._tally.served_loss,
            "best": rows[0].name,
            "holdout_loss": holdout_loss,
            "finished": finished,
            "experts": [_report.as_json(row) for row in rows],
        }
        _report.write_summary(folder / SUMMARY, summary)
        return summary
