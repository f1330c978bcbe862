"""Data sets that keep a position, have no length or no labels, or have items of unequal sizes."""

import json
from pathlib import Path

import pytest
import torch
from cli_toys import mlcb
from torch.utils.data import IterableDataset, TensorDataset

from mlcb_torch.streams.dataset import from_dataset

ITEMS = [{"x": float(number), "label": number % 2} for number in range(40)]


class Sticky(IterableDataset):
    """As in Hugging Face's, a loaded position holds for every later pass."""

    place = start = 0

    def state_dict(self):
        return {"place": self.place}

    def load_state_dict(self, state):
        self.start = state["place"]

    def __iter__(self):
        for self.place in range(self.start + 1, 41):  # noqa: B020
            yield ITEMS[self.place - 1]


def hugging_face():
    import datasets

    return datasets.Dataset.from_list(ITEMS).to_iterable_dataset(num_shards=2)


def shuffled():
    return hugging_face().shuffle(seed=0, buffer_size=10)


def values(stream, most=1000):
    batches = (stream.next_batch(3) for _ in range(most))
    return [value for batch in batches if batch for value in batch.x.tolist()]


@pytest.mark.parametrize("kind", [Sticky, hugging_face, shuffled])
@pytest.mark.parametrize("stop", [1, 8, 10, 13])
def test_every_pass_after_a_resume_has_all_the_data(kind, stop):
    whole, stopped, passing, resumed = (
        from_dataset(kind, 2, holdout=ITEMS[:4], batch_size=4) for _ in range(4)
    )
    before = values(stopped, stop)
    passing.load_state_dict(stopped.state_dict())
    resumed.load_state_dict(passing.state_dict())  # Saved again before it gave a batch.
    expected = values(whole, 40)
    assert before + values(resumed, 40) == expected
    assert sorted(expected) == sorted(list(range(40)) * 3)


def test_chained_iterables_need_no_length():
    stream = from_dataset(Sticky() + Sticky(), 2, batch_size=8)
    assert stream.info.batches_per_pass is None
    assert len(list(iter(lambda: stream.next_batch(1), None))) == 10


@pytest.mark.parametrize(
    ("dataset", "options"),
    [
        (list(torch.ones(20, 3)), {}),
        (TensorDataset(torch.ones(20, 3)), {}),
        ([{"signal": torch.ones(3)}] * 20, {"target": False}),
    ],
)
def test_items_need_no_labels(dataset, options):
    stream = from_dataset(dataset, batch_size=2, **options)
    assert (stream.info.task, stream.info.input_shape, stream.info.outputs) == ("custom", (3,), 3)
    for x, y, *_ in (stream.next_batch(1), *stream.holdout()):
        assert (x.shape, y) == ((2, 3), None)


def unzipped(items):
    return tuple(zip(*items, strict=True))


@pytest.mark.parametrize("collate", [None, unzipped])
@pytest.mark.parametrize(
    "target", [lambda n: {"boxes": torch.ones(n, 4)}, lambda n: torch.ones(n, n)]
)
def test_pictures_and_targets_of_unequal_sizes_come_as_lists(collate, target):
    items = [(torch.ones(3, n, 5), target(n)) for n in (2, 4)]
    stream = from_dataset(items, 2, holdout=0, shuffle=False, collate=collate)
    x, y, _ = stream.next_batch(1)
    assert (type(x), type(y), stream.info.task, stream.info.input_shape) == (
        list,
        list,
        "custom",
        (3, 2, 5),
    )
    torch.testing.assert_close(list(zip(x, y, strict=True)), items)


def test_a_decoder_can_be_given_the_labels():
    items = [{"input_ids": torch.tensor([1, 2]), "target": torch.tensor([3])}]
    x, y, _ = from_dataset(items, 4, target_in_x=True).next_batch(1)
    assert (list(x), x["labels"].tolist(), y.tolist()) == (["input_ids", "labels"], [[3]], [[3]])


@pytest.mark.slow
def test_jobs_of_joblib_load_their_batches_in_workers(tmp_path, monkeypatch):
    from joblib.externals.loky import get_reusable_executor

    monkeypatch.chdir(tmp_path)
    Path("job_items.py").write_text("import torch\nitems = [(torch.ones(2), 0.5)] * 100\n")
    launcher = "-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.sweep.dir=sweep"
    try:
        mlcb(
            *launcher,
            "stream=dataset",
            "stream.dataset=job_items.items",
            "stream.workers=1",
            "pool=tabular",
        )
    finally:
        get_reusable_executor(reuse=True).shutdown(wait=True)  # They keep their working directory.
    assert json.loads(Path("sweep/0/summary.json").read_text())["examples"] == 90
