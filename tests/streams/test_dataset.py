"""Users' own torch data sets."""

import io
import os
import random

import numpy as np
import pytest
import torch
from cli_toys import failure, mlcb, summary
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, get_worker_info

from mlcb_torch._common.seeding import generator_states
from mlcb_torch._common.tensors import same
from mlcb_torch.streams.dataset import from_dataset


class Noisy:
    """x is its index, then noise from each kind of generator."""

    classes = ("even", "odd")

    def __init__(self, start=0, count=22):
        self.indices = range(start, start + count)
        self.transforms = [{"rng": np.random.default_rng(0)}]

    def __len__(self):
        return len(self.indices)

    def __getitem__(self, place):
        noise = torch.rand(()).item(), np.random.rand(), random.random()
        index = self.indices[place]
        return np.array([index, *noise, self.transforms[0]["rng"].random()]), index % 2


class Flowing(IterableDataset):
    """Each pass is an item shorter than the one before."""

    def __init__(self, shares_out=True):
        self.items, self.shares_out, self.passes = Noisy(), shares_out, 0

    def __iter__(self):
        worker = get_worker_info() if self.shares_out else None
        first, step = (worker.id, worker.num_workers) if worker else (0, 1)
        self.passes += 1
        return (self.items[place] for place in range(first, 23 - self.passes, step))


class Remembering(IterableDataset):
    def __init__(self):
        self.place = self.reads = 0

    def __iter__(self):
        while self.place < 22:
            self.place, self.reads = self.place + 1, self.reads + 1
            yield torch.tensor([self.place, torch.rand(())]), self.place % 2
        self.place = 0

    def state_dict(self):
        return {"place": self.place}

    def load_state_dict(self, state):
        self.place = state["place"]


def held_out():
    return Noisy(100, 6)


def stream_of(dataset, **options):
    return from_dataset(dataset, 2, **{"holdout": held_out, "batch_size": 4, **options})


def batches(stream, passes=1):
    return list(iter(lambda: stream.next_batch(passes), None))


def indices(pairs):
    return [int(index) for pair in pairs for index in pair[0][:, 0]]


def stored(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize(
    ("kind", "workers"),
    [(Noisy, 0), (Flowing, 0), (Remembering, 0), pytest.param(Flowing, 2, marks=pytest.mark.slow)],
)
def test_a_resume_is_exact_wherever_it_falls(kind, workers, caplog):
    whole = stream_of(kind, workers=workers)
    states, expected = [stored(whole.state_dict())], []
    while (batch := whole.next_batch(2)) is not None:
        states.append(stored(whole.state_dict()))
        expected.append(batch)
    assert [batch.score_on is not None for batch in expected] == [False] * 6 + [True] * 6
    states.append(stored(whole.state_dict()))
    for done, state in list(enumerate(states))[:: 4 if workers else 1]:
        torch.manual_seed(done)
        resumed = stream_of(kind, workers=workers)
        resumed.load_state_dict(state)
        assert same(batches(resumed, 2), expected[done:]), done
        assert same(list(resumed.holdout()), list(whole.holdout()))
    assert "exact" not in caplog.text


@pytest.mark.parametrize("kind", [Noisy, Flowing])
def test_augmentation_never_repeats_and_leaves_the_models_random_numbers_alone(kind):
    before = generator_states()
    noise = torch.cat([batch.x[:, 1:] for batch in batches(stream_of(kind), 2)])
    assert same(generator_states(), before)
    assert all(len(column.unique()) == len(column) for column in noise.T)
    assert not same(batches(stream_of(kind)), batches(stream_of(kind, seed=1)))


def test_workers_change_nothing_for_a_map_style_data_set():
    stream = stream_of(Noisy)
    stream.next_batch(1)
    with_workers = stream_of(Noisy, workers=2)
    with_workers.load_state_dict(stream.state_dict())
    assert same(batches(with_workers, 2), batches(stream, 2))


@pytest.mark.parametrize("shares_out", [True, False])
def test_workers_give_each_item_of_an_iterable_once(shares_out, caplog):
    found = batches(stream_of(Flowing(shares_out), workers=2))
    assert sorted(indices(found)) == list(range(22))
    assert len(torch.cat([batch.x[:, 1] for batch in found]).unique()) == 22
    assert ("One worker reads it" in caplog.text) != shares_out


def test_a_data_set_that_saves_its_position_is_not_read_again():
    stream, dataset = stream_of(Remembering), Remembering()
    for _ in range(4):
        stream.next_batch(1)
    stream_of(dataset).load_state_dict(stream.state_dict())
    assert (dataset.place, dataset.reads) == (16, 4)


def test_a_share_is_held_out_and_the_classes_are_the_data_sets():
    stream = from_dataset(Noisy(0, 40), holdout=0.25, batch_size=8)
    assert (stream.info.labels, stream.info.input_shape) == (("even", "odd"), (5,))
    trained, held = indices(batches(stream)), indices(stream.holdout())
    assert (len(held), sorted(trained + held)) == (10, list(range(40)))
    assert trained != sorted(trained)
    assert indices(batches(from_dataset(Noisy, holdout=0, shuffle=False))) == list(range(22))
    assert len(indices(stream_of(Noisy, holdout=Flowing, max_holdout=5).holdout())) == 5


def test_an_iterable_without_a_held_out_set_has_one_pass(caplog):
    assert len(batches(stream_of(Flowing, holdout=0.1), passes=None)) == 6
    assert caplog.text.count("ends after one pass") == 1
    with pytest.raises(ValueError, match="Give `holdout` a data set"):
        stream_of(Flowing, holdout=0.1).next_batch(2)


def padded(items):
    ids = pad_sequence([item["ids"] for item in items], batch_first=True)
    return {"ids": ids, "mask": ids > 0, "topic": torch.tensor([item["topic"] for item in items])}


def test_items_may_be_dicts_triples_or_texts():
    items = [{"ids": torch.ones(n, dtype=torch.long), "topic": n % 2} for n in (1, 2, 3)]
    plain = {"holdout": 0, "shuffle": False}
    x, y, _ = stream_of(items, collate=padded, target="topic", **plain).next_batch(1)
    assert (list(x), x["mask"].sum(1).tolist(), y.tolist()) == (
        ["ids", "mask"],
        [1, 2, 3],
        [1, 0, 1],
    )
    x, y, _ = stream_of([{"image": torch.ones(2), "label": 1}], **plain).next_batch(1)
    assert (x.tolist(), y.tolist()) == ([[1, 1]], [1])
    x, y, _ = stream_of([(1.0, 2.0, 0)], **plain).next_batch(1)
    assert [(part.dtype, part.item()) for part in x] == [(torch.float32, 1), (torch.float32, 2)]
    texts = stream_of([("good", 1), ("bad", 0)], **plain)
    assert (texts.next_batch(1).x, texts.preprocessing()["inputs"]) == (["good", "bad"], "texts")


def test_float_targets_are_scored_in_their_own_units():
    info = from_dataset(TensorDataset(torch.zeros(9, 3), torch.zeros(9, 2))).info
    assert (info.task, info.outputs) == ("regression", 2)
    assert info.score(torch.tensor([[10.0, 20.0]]), torch.zeros(1, 2)).tolist() == [250]


@pytest.mark.parametrize(
    ("low", "high", "told"),
    [(0, 1, {}), (-2, 2, {"inputs": "standardised"}), (0, 255, {"mean": 0, "std": 1 / 255})],
)
def test_the_range_of_pictures_is_told(low, high, told):
    pictures = [(torch.linspace(low, high, 4).reshape(1, 2, 2), 0)]
    assert from_dataset(pictures, 2).preprocessing() == {"kind": "none", **told}


def test_changed_data_is_refused_or_mentioned(caplog):
    state = stream_of(Noisy).state_dict()
    for other, message in ((Noisy(0, 23), "number of training"), (Noisy(1), "some targets")):
        with pytest.raises(ValueError, match=message):
            stream_of(other).load_state_dict(state)
    stream_of(Noisy(2)).load_state_dict(state)
    assert "inputs differ" in caplog.text
    batches(stream := stream_of(Flowing))
    (other := Flowing()).items = Noisy(2)
    stream_of(other).load_state_dict(stream.state_dict())
    assert "gave other items" in caplog.text
    (shorter := Flowing()).passes = 21
    with pytest.raises(ValueError, match="ends after"):
        stream_of(shorter).load_state_dict(stream.state_dict())


def test_randomness_that_cannot_be_seeded_is_mentioned(caplog):
    stream_of(Noisy, collate=lambda items: (torch.tensor([[*os.urandom(16)]]), torch.zeros(1)))
    assert "will not be exact" in caplog.text


@pytest.mark.parametrize(
    ("dataset", "options", "message"),
    [
        (None, {}, "needs `dataset="),
        ("nowhere.Train", {}, "cannot import nowhere.Train"),
        ("torch.utils.data.Subset", {}, "cannot be made without arguments"),
        (DataLoader([1]), {}, "is a DataLoader"),
        (3, {}, "must be a data set"),
        ([], {}, "no examples to train on"),
        (iter([]), {}, "has no items"),
        ([{"x": 1.0, "kind": 0}], {}, "Set `target`"),
        ([(1.0, "cat")], {}, "must be numbers"),
        ([(1.0, 3)], {}, "Set `classes`"),
        ([(torch.ones(1), 0.0), (torch.ones(2), 0.0)], {}, "give a `collate` function"),
        ([(1.0, 0.0)], {"holdout": [torch.ones(2)]}, "labels too"),
        (Noisy, {"split": "first"}, "`split` must be"),
        (Noisy, {"collate": 3}, "`collate` must be"),
        (Noisy, {"shuffle": "no"}, "`shuffle` must be"),
    ],
)
def test_a_data_set_that_will_not_do_is_explained(dataset, options, message):
    with pytest.raises(ValueError, match=message):
        from_dataset(dataset, **options)


MY_DATA = """
import torch

class Train(torch.utils.data.Dataset):
    def __init__(self, count=200):
        self.x = torch.linspace(-1, 1, count)[:, None]
    def __len__(self):
        return len(self.x)
    def __getitem__(self, index):
        return self.x[index] + 0.1 * torch.randn(1), int(self.x[index] > 0)
"""


def test_the_command_trains_on_a_data_set_and_resumes_exactly(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_data.py").write_text(MY_DATA)
    run = ["stream=dataset", "stream.dataset=my_data.Train", "pool=vision", "pool.models.cnn=null"]
    run += ["pool.grid.lr=[0.1]", "stream.holdout={_target_:my_data.Train,count:50}"]
    assert "Set stream.classes to" in failure(capsys, *run)
    run += ["stream.classes=2", "horizon=16"]
    mlcb(*run, "rounds=16", "hydra.run.dir=whole")
    mlcb(*run, "rounds=9", "hydra.run.dir=parts")
    mlcb(*run, "rounds=16", "resume=parts")
    # A run validates when it ends, so the parts had one more set of weights to choose from.
    parts, whole = summary("parts"), summary("whole")
    for key in ("rounds", "examples", "served_loss", "experts"):
        assert parts[key] == whole[key]
    assert parts["validation_loss"] <= whole["validation_loss"]
    assert summary("whole")["holdout_loss"] < 0.2
