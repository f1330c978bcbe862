"""One run from start to end: restore, play the rounds, write the results."""

import logging
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from mlcb_torch import Selector
from mlcb_torch._common import seeding
from mlcb_torch._common.tensors import same
from mlcb_torch._run import checkpoint, report
from mlcb_torch._run.checkpoint import Checkpoint, Origin
from mlcb_torch._run.folder import CHECKPOINT, PICTURE, SUMMARY
from mlcb_torch._run.loop import Loop, LoopOptions, ServedTotals
from mlcb_torch._run.ranks import Ranks
from mlcb_torch._run.signals import StopRequest
from mlcb_torch.export import save_best_model
from mlcb_torch.scores import Score
from mlcb_torch.streams.protocol import Stream

log = logging.getLogger("mlcb_torch")


class TrainingRun:
    """Nothing is written until `lead` is called.

    Args:
        uses_stream_score: Whether `score` is the one that the stream states its optima under.
    """

    def __init__(
        self,
        selector: Selector,
        stream: Stream,
        score: Score,
        *,
        options: LoopOptions,
        origin: Origin,
        ranks: Ranks,
        uses_stream_score: bool,
    ) -> None:
        self.selector, self.stream, self._score = selector, stream, score
        self._options, self._origin, self._ranks = options, origin, ranks
        self._uses_stream_score = uses_stream_score
        self._totals = ServedTotals()
        self._tracking: Mapping[str, Any] | None = None
        self._resumed_from: Path | None = None
        if ranks.count > 1:
            self._check_same_as_lead()

    def restore(self, saved: Checkpoint, experts: Mapping[str, Any], source: Path | None) -> None:
        """`experts` and `source`, the checkpoint's path, are needed on the lead alone."""
        selector, length = self.selector, self._options.limits.length
        selector.load_state_dict(saved["selector"] | {"experts": self._ranks.scatter(experts)})
        self.stream.load_state_dict(saved["stream"])
        if length is not None and length < selector.rounds:
            raise ValueError(
                f"It has {selector.rounds} rounds already, but this run would end after {length}. "
                f"rounds counts from the run's start: give rounds={selector.rounds} or more."
            )
        self._totals.load_state_dict(saved["tally"])
        self._tracking, self._resumed_from = saved["tracking"], source
        seeding.restore_generators(saved["random"])
        for key, now in self._origin["machine"].items():
            if (then := saved["machine"][key]) != now:
                log.warning("The run had %s=%s, so with %s it may round otherwise.", key, then, now)

    def lead(self, folder: Path, hparams: Mapping[str, Any], stop: StopRequest) -> report.Summary:
        """Play the rounds, fill the folder and return the summary."""
        from mlcb_torch.tracking import TensorBoardLogger  # `--help` need not wait for it.

        path, info = folder / CHECKPOINT, self.stream.info
        log.info(self._introduction())
        logger = TensorBoardLogger(
            self.selector,
            folder,
            optimal_loss=info.optimal_loss if self._uses_stream_score else None,
            expert_optima=(info.expert_optima or None) if self._uses_stream_score else None,
            state=self._tracking,
        )

        def save(position: Mapping[str, Any]) -> None:
            self._save(path, position, logger.state_dict())

        with closing(logger):
            self._play(save, stop, save_first=path != self._resumed_from)
            summary = self._write_results(folder, finished=stop.signal is None)
            losses = {key: summary[key] for key in ("served_loss", "holdout_loss")}
            logger.log_hparams(hparams, losses)
            if self.selector.rounds:
                logger.save_picture(folder / PICTURE)
        return summary

    def follow(self, stop: StopRequest) -> None:
        """What the other ranks do while the lead plays."""

        def save(position: Mapping[str, Any]) -> None:
            list(self._ranks.gather(self.selector.state_dict()["experts"]))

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
        limits = self._options.limits
        own = {
            "settings": (self._origin["identity"], limits.rounds, limits.passes),
            "data": (self.stream.info.batches_per_pass, self.stream.state_dict()),
        }
        for part, leads in self._ranks.from_lead(own).items():
            if not same(own[part], leads):
                raise ValueError(
                    f"Rank {self._ranks.rank} has other {part} than rank 0. Give every node the "
                    "same command, configs and data."
                )

    def _play(
        self, save: Callable[[Mapping[str, Any]], None], stop: StopRequest, save_first: bool
    ) -> None:
        if self._ranks.from_lead(save_first):
            save(self.stream.state_dict())
        Loop(self.selector, self.stream, self._options, self._totals, save, self._ranks).run(stop)

    def _save(self, path: Path, position: Mapping[str, Any], tracking: dict[str, Any]) -> None:
        state = Checkpoint(
            format=checkpoint.FORMAT,
            **self._origin,
            selector=self.selector.state_dict(),
            stream=position,
            tally=self._totals.state_dict(),
            tracking=tracking,
            random=seeding.generator_states(),
        )
        remote = self._ranks.gather(state["selector"]["experts"])
        try:
            checkpoint.write(path, state, remote)
        finally:
            for _ in remote:  # After a full disk, the other ranks are still waiting to send.
                pass

    def _write_results(self, folder: Path, finished: bool) -> report.Summary:
        selector, stream = self.selector, self.stream
        rows, holdout_loss = selector.leaderboard(), None
        if selector.rounds:
            model = selector.best_model()
            save_best_model(folder, model, name=rows[0].name, stream=stream)
            holdout_loss = report.holdout_loss(model, stream.holdout(), self._score)
        summary = report.Summary(
            format=report.SUMMARY_FORMAT,
            rounds=selector.rounds,
            examples=self._totals.examples,
            served_loss=self._totals.served_loss,
            best=rows[0].name,
            holdout_loss=holdout_loss,
            finished=finished,
            experts=[report.as_json(row) for row in rows],
        )
        report.write_summary(folder / SUMMARY, summary)
        return summary
