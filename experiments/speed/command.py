"""Rounds of the real `mlcb` command. Its stream stops the clock to give the plain loop a turn."""

import contextlib
import io
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from torch import Tensor

from experiments.speed.timing import Comparison, clock, seconds_a_round
from experiments.speed.workloads import BUDGET, LEARNING_RATE, MLP, POOL_SIZE
from mlcb_torch.cli.main import main
from mlcb_torch.streams.protocol import Batch, StreamInfo


class TurnTakingStream:
    pairs: ClassVar[list[tuple[float, float]]] = []
    """Hydra builds the stream, so its timings come back through the class."""

    def __init__(self, blocks: int, fused: bool | None) -> None:
        self.info = StreamInfo("classification", (20,), 5)
        self._batches = self._timed_batches(blocks, fused)
        self.pairs.clear()

    def _timed_batches(self, blocks: int, fused: bool | None) -> Iterator[Batch]:
        plain = replace(MLP, optimizer=partial(MLP.optimizer, fused=fused)).plain_loop()
        for block in MLP.blocks(blocks):
            start = clock()
            yield from (Batch(x, y) for x, y in block)
            self.pairs.append(((clock() - start) / len(block), seconds_a_round(plain, block)))

    def next_batch(self, passes: int | None) -> Batch | None:
        return next(self._batches, None)

    def holdout(self) -> Iterator[tuple[Any, Tensor]]:
        return iter(())

    def preprocessing(self) -> dict[str, Any]:
        return {"kind": "none"}

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        raise ValueError("A timing cannot be resumed. Start it again.")


def against_plain_loop(blocks: int, fused: bool | None) -> Comparison:
    stream = f"_target_:{__name__}.TurnTakingStream,blocks:{blocks},fused:{fused or 'null'}"
    model = "{_target_:experiments.speed.workloads.small_mlp}"
    pool = (
        f"optimizer:{{_target_:torch.optim.Adam,lr:{LEARNING_RATE}}},"
        f"models:{{{','.join(f'mlp{index}:{model}' for index in range(POOL_SIZE))}}}"
    )
    own = ["~stream", f"+stream={{{stream}}}", "~pool", f"+pool={{{pool}}}"]
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
    ):
        main([*own, f"budget={BUDGET}", "rounds=null", f"hydra.run.dir='{folder}'"])
    return Comparison.of(TurnTakingStream.pairs)
