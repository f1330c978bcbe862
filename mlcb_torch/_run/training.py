"""One run of the command from start to end: restore, play the rounds, write the results."""

import dataclasses
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, cast

from torch import nn

from mlcb_torch import export
from mlcb_torch._common import seeding
from mlcb_torch._common.tensors import same
from mlcb_torch._run import report
from mlcb_torch._run.batches import Pair
from mlcb_torch._run.feed import Feed
from mlcb_torch._run.folder import CHECKPOINT, PICTURE, SUMMARY
from mlcb_torch._run.holdout import HoldoutLosses, holdout_losses, outputs_alone
from mlcb_torch._run.loop import Checkpoints, Loop
from mlcb_torch._run.signals import StopRequest
from mlcb_torch._run.validator import FitResult
from mlcb_torch._storage import checkpoint
from mlcb_torch._storage.archive import Archive
from mlcb_torch._storage.checkpoint import Checkpoint, Origin
from mlcb_torch._storage.summary import Summary, write_summary
from mlcb_torch.streams.protocol import Stream

if TYPE_CHECKING:
    from mlcb_torch.tracking import TensorBoardLogger

log = logging.getLogger("mlcb_torch")


class TrainingRun:
    """Nothing is written until `writing_to` is entered, which only the lead does.

    Args:
        rebuild: Gives an expert's untrained module from its name and params.
        uses_stream_score: Whether the score is the one that the stream states its optima under.
    """

    def __init__(
        self,
        stream: Stream,
        loop: Loop,
        feed: Feed,
        *,
        checkpoints: Checkpoints,
        origin: Origin,
        rebuild: Callable[[str, dict[str, Any]], nn.Module],
        uses_stream_score: bool,
    ) -> None:
        self.selector, self.stream = loop.selector, stream
        self._loop, self._feed, self._ranks = loop, feed, loop.ranks
        self.checkpoints, self._origin = checkpoints, origin
        self._rebuild, self._uses_stream_score = rebuild, uses_stream_score
        self.serving: dict[str, Any] | None = None
        """The service's state, once the run has begun to serve. It then trains no more."""
        self._tracking: Mapping[str, Any] | None = None
        self._archive: Archive | None = None
        self._logger: TensorBoardLogger | None = None
        if self._ranks.count > 1:
            self._check_same_as_lead()

    def restore(
        self,
        saved: Checkpoint,
        experts: Mapping[str, Any],
        source: Archive | None,
    ) -> None:
        """`experts` and the `source` that they are read from are needed on the lead alone."""
        selector, course = self.selector, self._loop.course
        self.serving, rounds = saved["serving"], saved["selector"]["rounds"]
        if self.serving is None and (last := course.limits.last_round) and last < rounds:
            raise ValueError(
                f"It has {rounds} rounds already, but this run would end after {last}. "
                f"rounds counts from the run's start: give rounds={rounds} or more."
            )
        own = self._ranks.scatter(experts, selector)
        selector.load_state_dict(saved["selector"] | {"experts": own})
        self._feed.load_state_dict(saved)
        course.resume(rounds, saved["seconds"])
        if saved["validation"] is not None:
            self._loop.validator.load_state_dict(saved["validation"], self._rebuild)
        self._tracking, self._archive = saved["tracking"], source
        with self._whole_selector() as state:
            if source is not None:
                source.mark_loaded({"selector": state})
        seeding.restore_generators(saved["random"])
        for key, now in self._origin["machine"].items():
            if (then := saved["machine"][key]) != now:
                log.warning("The run had %s=%s, so with %s it may round otherwise.", key, then, now)

    @contextmanager
    def writing_to(self, folder: Path) -> Iterator[None]:
        from mlcb_torch.tracking import TensorBoardLogger  # Slow to import.

        info, self._folder = self.stream.info, folder
        self._logger = TensorBoardLogger(
            self.selector,
            folder,
            optimal_loss=info.optimal_loss if self._uses_stream_score else None,
            expert_optima=(info.expert_optima or None) if self._uses_stream_score else None,
            state=self._tracking,
        )
        if self._archive is not None and self._archive.path != folder / CHECKPOINT:
            self._archive = None
        with closing(self._logger):
            yield

    def train(self, stop: StopRequest) -> FitResult | None:
        """Play the rounds and save, on every rank. None if it was stopped before the first."""
        log.info(self._introduction())
        if self._ranks.from_lead(self._archive is None):
            self.save()
        course, validator = self._loop.course, self._loop.validator
        if not course.rounds and course.elapsed > (course.limits.seconds or 0) / 2:
            log.warning(
                f"Reading the data and building the pool took {course.elapsed:.1f} s, which leaves "
                "little time to train. Raise seconds."
            )
        self._loop.run(self._feed, stop, self.checkpoints, self._try_to_save)
        if stop.signal is not None:
            self.save()  # First, so that the stop leaves no trace in a run that is resumed.
        try:
            return validator.finish(stop.signal is None) if self.selector.rounds else None
        finally:
            if stop.signal is None:
                self.save()

    def save(self, serving: dict[str, Any] | None = None) -> None:
        """Every rank must call this."""
        course, self.serving = self._loop.course, serving or self.serving
        began = course.read_clock()
        try:
            with self._whole_selector() as selector:
                if self._ranks.leads:
                    self._write_checkpoint(selector)
        finally:
            self._feed.saving_seconds = course.read_clock() - began

    def count_live_rounds(self) -> None:
        """From now on, whoever updates the selector adds to the run's totals."""
        self.selector.subscribe(self._feed.totals.add)

    def leader(self) -> FitResult:
        """As it is now, whatever validated better on the history."""
        return self._loop.validator.result_of(self.selector.best_name)

    def write_results(self, winner: FitResult | None, finished: bool) -> Summary:
        """Export the winner, and write the summary."""
        stream, selector, totals = self.stream, self.selector, self._feed.totals
        held, matches = HoldoutLosses(), None
        if winner is not None:
            if self.serving is None and hasattr(stream, "review"):
                stream.review(winner.model)  # It may have more to say of the winner, or to export.
            matches = self._export(winner)
            if self.serving is None:  # Live data has moved on from the held-out rows.
                held = self._held_out(winner)
        summary = report.summarise(selector, totals, winner, held, matches, finished)
        write_summary(self._folder / SUMMARY, summary)
        return summary

    def finish_charts(self, hparams: Mapping[str, Any], summary: Summary) -> None:
        assert self._logger is not None
        losses = {"served_loss": summary["served_loss"], "holdout_loss": summary["holdout_loss"]}
        self._logger.log_hparams({**hparams, **summary["best_params"]}, losses)
        try:
            if self.selector.rounds:
                self._logger.save_picture(self._folder / PICTURE)
        except OSError as error:
            log.warning(f"{PICTURE} cannot be written ({error}). All other results are whole.")

    def _write_checkpoint(self, selector: dict[str, Any]) -> None:
        assert self._logger is not None
        state = {
            "format": checkpoint.FORMAT,
            **self._origin,
            **self._feed.state_dict(),
            "selector": selector,
            "validation": None if self.serving else self._loop.validator.state_dict(),
            "seconds": self._loop.course.seconds_used,
            "serving": self.serving,
            "tracking": self._logger.state_dict(),
            "random": seeding.generator_states(),
        }
        self._archive = self._archive or checkpoint.archive_at(self._folder / CHECKPOINT)
        self._archive.write(state)

    def _export(self, winner: FitResult) -> bool | None:
        """Whether the files answer as the expert did when it was ranked, if that can be told."""
        stream, folder, name, params = self.stream, self._folder, winner.name, winner.params
        if self.serving is not None and (live := self.serving["preprocessing"]) is not None:
            stream = cast(Stream, SimpleNamespace(info=stream.info, preprocessing=lambda: live))
        if not export.save_best_model(
            folder, winner.model, name=name, stream=stream, params=params
        ):
            return None
        if (advice := self._loop.validator.advice or self._own_answer(winner)) is None:
            return None
        if (matches := export.check_export(folder, *advice)) is None:  # It has code of its own.
            matches = export.check_export(folder, *advice, self._rebuild(name, params))
        return matches

    def _own_answer(self, winner: FitResult) -> Pair | None:
        """For weights that were ranked before a resume, which can no longer give advice."""
        x, _ = self._loop.validator.sample or next(iter(self.stream.holdout()), (None, None))
        with suppress(ValueError):
            return None if x is None else (x, outputs_alone(winner.model, x))
        return None

    def _held_out(self, winner: FitResult) -> HoldoutLosses:
        stream, selector, task = self.stream, self.selector, self.stream.info.task
        is_in_pool = winner.round == selector.rounds and self._ranks.count == 1
        try:
            if task != "custom" or not is_in_pool:
                has_constant = task in ("classification", "regression")
                return holdout_losses(
                    winner.model, stream.holdout(), selector.score, has_constant, selector.maximize
                )
            # Its own step may be all that can score it.
            parts = [selector.evaluate(winner.name, x, y)[:2] for x, y in stream.holdout()]
            total, rows = sum(loss * n for loss, n in parts if n), sum(n for _, n in parts)
            return HoldoutLosses(total / rows if rows else None)
        except (KeyError, ValueError) as error:
            if task != "custom":
                log.warning(f"There is no held-out loss. {error}")
            return HoldoutLosses()

    def _try_to_save(self) -> None:
        try:
            self.save()
        except OSError as error:
            log.warning("%s The last checkpoint stays, and the next will be tried.", error)

    def _introduction(self) -> str:
        selector, machine = self.selector, self._origin["machine"]
        count, seconds = len(selector.leaderboard()), self._loop.course.limits.seconds
        task = f"Training {min(selector.budget, count)} of {count} experts a round"
        if selector.search is not None:
            task = f"Searching the pool's space, with {selector.budget} in training each round"
        return (
            task
            + ("" if seconds is None else f" for {seconds:g} seconds")
            + f" (device={machine['device']}, threads={machine['threads']})"
            + (f" on {self._ranks.count} ranks" if self._ranks.count > 1 else "")
            + (f", resuming after round {selector.rounds:,}." if selector.rounds else ".")
        )

    def _check_same_as_lead(self) -> None:
        """Ranks that disagreed would wait for each other in different places, or train apart."""
        own = {
            "settings": (self._origin["identity"], dataclasses.astuple(self._loop.course.limits)),
            "data": (self.stream.info.batches_per_pass, self.stream.state_dict()),
        }
        for part, leads in self._ranks.from_lead(own).items():
            if not same(own[part], leads):
                raise ValueError(
                    f"Rank {self._ranks.rank} has other {part} than rank 0. Give every node the "
                    "same command, configs and data."
                )

    @contextmanager
    def _whole_selector(self) -> Iterator[dict[str, Any]]:
        """Its state, which on the lead has all ranks' experts. Every rank must enter this."""
        state = self.selector.state_dict(lazy=True)
        with self._ranks.gathered(state["experts"]) as experts:
            yield state | {"experts": experts}
