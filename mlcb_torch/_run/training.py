"""One run from start to end: restore, play the rounds, write the results."""

import dataclasses
import logging
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from mlcb_torch import Selector
from mlcb_torch._common import seeding
from mlcb_torch._common.tensors import same
from mlcb_torch._run import checkpoint, report
from mlcb_torch._run.checkpoint import Checkpoint, Origin
from mlcb_torch._run.folder import CHECKPOINT, PICTURE, SUMMARY
from mlcb_torch._run.holdout import HoldoutLosses, holdout_losses
from mlcb_torch._run.kept import keeping_better_export
from mlcb_torch._run.loop import Loop, LoopOptions, Save
from mlcb_torch._run.ranks import Ranks
from mlcb_torch._run.signals import StopRequest
from mlcb_torch._storage.archive import Archive
from mlcb_torch.export import save_best_model
from mlcb_torch.streams.protocol import Stream

log = logging.getLogger("mlcb_torch")


class TrainingRun:
    """Nothing is written until `lead` is called.

    Args:
        uses_stream_score: Whether the score is the one that the stream states its optima under.
    """

    def __init__(
        self,
        selector: Selector,
        stream: Stream,
        *,
        options: LoopOptions,
        origin: Origin,
        ranks: Ranks,
        uses_stream_score: bool,
    ) -> None:
        self.selector, self.stream = selector, stream
        self._limits, self._origin, self._ranks = options.limits, origin, ranks
        self._uses_stream_score = uses_stream_score
        self._loop = Loop(selector, stream, options, ranks)
        self._tracking: Mapping[str, Any] | None = None
        self._archive: Archive | None = None
        if ranks.count > 1:
            self._check_same_as_lead()

    def restore(
        self, saved: Checkpoint, experts: Mapping[str, Any], source: Archive | None
    ) -> None:
        """`experts` and the `source` that they are read from are needed on the lead alone."""
        selector, loop, length = self.selector, self._loop, self._limits.length
        if length is not None and length < (rounds := saved["selector"]["rounds"]):
            raise ValueError(
                f"It has {rounds} rounds already, but this run would end after {length}. "
                f"rounds counts from the run's start: give rounds={rounds} or more."
            )
        own = self._ranks.scatter(experts, selector)
        selector.load_state_dict(saved["selector"] | {"experts": own})
        self.stream.load_state_dict(saved["stream"])
        loop.totals.load_state_dict(saved["tally"])
        if loop.more_passes is not None and saved["more_passes"] is not None:
            loop.more_passes.load_state_dict(saved["more_passes"])
        if loop.drift_hint is not None and saved["drift_hint"] is not None:
            loop.drift_hint.load_state_dict(saved["drift_hint"])
        self._tracking, self._archive = saved["tracking"], source
        with self._whole_selector() as state:
            if source is not None:
                source.mark_loaded({"selector": state})
        seeding.restore_generators(saved["random"])
        for key, now in self._origin["machine"].items():
            if (then := saved["machine"][key]) != now:
                log.warning("The run had %s=%s, so with %s it may round otherwise.", key, then, now)

    def lead(self, folder: Path, hparams: Mapping[str, Any], stop: StopRequest) -> report.Summary:
        """Play the rounds, fill the folder and return the summary."""
        from mlcb_torch.tracking import TensorBoardLogger  # `--help` need not wait for it.

        info, archive = self.stream.info, self._archive
        if archive is None or archive.path != folder / CHECKPOINT:
            archive = checkpoint.archive_at(folder / CHECKPOINT)
        log.info(self._introduction())
        logger = TensorBoardLogger(
            self.selector,
            folder,
            optimal_loss=info.optimal_loss if self._uses_stream_score else None,
            expert_optima=(info.expert_optima or None) if self._uses_stream_score else None,
            state=self._tracking,
        )

        def save(position: Mapping[str, Any]) -> None:
            with self._whole_selector() as state:
                archive.write(self._checkpoint(state, position, logger.state_dict()))

        with closing(logger):
            self._play(save, stop, save_first=archive is not self._archive)
            summary = self._write_results(folder, finished=stop.signal is None)
            losses = {key: summary[key] for key in ("served_loss", "holdout_loss")}
            logger.log_hparams(hparams, losses)
            if self.selector.rounds:
                logger.save_picture(folder / PICTURE)
        return summary

    def follow(self, stop: StopRequest) -> None:
        """What the other ranks do while the lead plays."""

        def save(position: Mapping[str, Any]) -> None:
            with self._whole_selector():
                pass

        self._play(save, stop, save_first=False)
        if self.selector.rounds:
            self.selector.best_model()

    def _introduction(self) -> str:
        selector, machine = self.selector, self._origin["machine"]
        count = len(self._origin["identity"]["pool"])
        return (
            f"Training {min(selector.budget, count)} of {count} experts a round "
            f"(device={machine['device']}, threads={machine['threads']})"
            + (f" on {self._ranks.count} ranks" if self._ranks.count > 1 else "")
            + (f", resuming after round {selector.rounds:,}." if selector.rounds else ".")
        )

    def _check_same_as_lead(self) -> None:
        """Ranks that disagreed would wait for each other in different places, or train apart."""
        own = {
            "settings": (self._origin["identity"], dataclasses.astuple(self._limits)),
            "data": (self.stream.info.batches_per_pass, self.stream.state_dict()),
        }
        for part, leads in self._ranks.from_lead(own).items():
            if not same(own[part], leads):
                raise ValueError(
                    f"Rank {self._ranks.rank} has other {part} than rank 0. Give every node the "
                    "same command, configs and data."
                )

    def _play(self, save: Save, stop: StopRequest, save_first: bool) -> None:
        if self._ranks.from_lead(save_first):
            save(self.stream.state_dict())
        self._loop.run(save, stop)

    @contextmanager
    def _whole_selector(self) -> Iterator[dict[str, Any]]:
        """Its state, which on the lead has all ranks' experts. Every rank must enter this."""
        state = self.selector.state_dict(lazy=True)
        with self._ranks.gathered(state["experts"]) as experts:
            yield state | {"experts": experts}

    def _checkpoint(
        self, selector: dict[str, Any], position: Mapping[str, Any], tracking: dict[str, Any]
    ) -> Checkpoint:
        loop = self._loop
        return Checkpoint(
            format=checkpoint.FORMAT,
            **self._origin,
            selector=selector,
            stream=position,
            tally=loop.totals.state_dict(),
            more_passes=None if loop.more_passes is None else loop.more_passes.state_dict(),
            drift_hint=None if loop.drift_hint is None else loop.drift_hint.state_dict(),
            tracking=tracking,
            random=seeding.generator_states(),
        )

    def _write_results(self, folder: Path, finished: bool) -> report.Summary:
        selector, totals = self.selector, self._loop.totals
        rows = selector.leaderboard()
        with keeping_better_export(folder, selector.rounds):
            held = self._export(folder, rows[0].name) if selector.rounds else HoldoutLosses()
            summary = report.Summary(
                format=report.SUMMARY_FORMAT,
                rounds=selector.rounds,
                examples=totals.examples,
                served_loss=totals.served_loss,
                best=rows[0].name,
                holdout_loss=held.winner,
                constant_loss=held.constant,
                beats_constant=held.beats_constant,
                finished=finished,
                experts=[report.as_json(row) for row in rows],
            )
            report.write_summary(folder / SUMMARY, summary)
        return summary

    def _export(self, folder: Path, name: str) -> HoldoutLosses:
        model, stream = self.selector.best_model(), self.stream
        if hasattr(stream, "review"):  # It may have more to say of the winner, or to export.
            stream.review(model)
        save_best_model(folder, model, name=name, stream=stream)
        has_targets = stream.info.task != "bandit"
        return holdout_losses(model, stream.holdout(), self.selector.score, has_targets)
