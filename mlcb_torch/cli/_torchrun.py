"""Running under torchrun: joining the other ranks, and finding the run again after a restart."""

import os
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
import torch.distributed as dist

from mlcb_torch._run.folder import holds_run
from mlcb_torch._run.ranks import Ranks, SeveralRanks
from mlcb_torch._storage.files import replacing
from mlcb_torch.cli._config.arguments import quoted

_POLL_SECONDS = 0.02


def overrides(arguments: list[str]) -> list[str]:
    """What this process must add to the command line that all ranks were given."""
    if "--multirun" in arguments:
        raise ValueError("torchrun spreads one run. Start it once for each, or use -m without it.")
    if int(os.environ["RANK"]):
        return ["hydra.run.dir=."]  # Hydra would make a folder for each rank.
    if (note := _note()) is None or not note.is_file():
        return []
    if holds_run(folder := Path(os.fsdecode(note.read_bytes()))):
        return [f"hydra.run.dir={quoted(str(folder))}", "resume=auto"]
    print(f"mlcb: rank 0 sees no checkpoint in {folder}, so it starts again.", file=sys.stderr)
    return []


def remember(folder: Path) -> None:
    """A restart repeats the command line, which may not name the folder, so it is noted."""
    if _launched() and os.environ["LOCAL_RANK"] == "0" and (note := _note()) is not None:
        with replacing(note) as file:
            file.write(os.fsencode(folder))


@contextmanager
def joined(device: object) -> Iterator[Ranks]:
    if not _launched() or os.environ["WORLD_SIZE"] == "1":
        yield Ranks()
        return
    if device == "cuda" and torch.cuda.is_available():
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
    store, rank, count = next(dist.rendezvous("env://"))
    fresh = dist.PrefixStore(_attempt_token(store, rank, count), store)
    dist.init_process_group("gloo", store=fresh, rank=rank, world_size=count)
    try:
        yield SeveralRanks()
    except RuntimeError as error:
        if "gloo" not in str(error):
            raise
        raise ConnectionError(f"Rank {rank} stops, as another rank has gone.") from error
    finally:
        dist.destroy_process_group()


def _launched() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


def _note() -> Path | None:
    """A file beside torchrun's folders for each attempt: LAUNCH/attempt_N/RANK/error.json."""
    error_file = Path(os.environ.get("TORCHELASTIC_ERROR_FILE", ""))
    return error_file.parents[2] / "mlcb_run_folder" if len(error_file.parents) > 2 else None


def _attempt_token(store: dist.Store, rank: int, count: int) -> str:
    """A name that all ranks of this attempt agree on, and no earlier attempt had.

    The store can outlive a restart with the dead ranks' addresses in it. The restart count will not
    do as the name, as nodes count their restarts separately.
    """
    own = uuid.uuid4().hex
    if rank:
        store.set(f"mlcb/hello/{rank}", own)
        token = store.get(f"mlcb/reply/{own}").decode()
        store.add(f"mlcb/arrived/{token}", 1)
        return token
    deadline = time.monotonic() + dist.constants.default_pg_timeout.total_seconds()
    while store.add(f"mlcb/arrived/{own}", 0) < count - 1:
        if time.monotonic() > deadline:
            raise TimeoutError(f"Not all of the {count} ranks have started. See their messages.")
        for other in range(1, count):
            store.set(f"mlcb/reply/{store.get(f'mlcb/hello/{other}').decode()}", own)
        time.sleep(_POLL_SECONDS)
    return own
