"""Tables with sparse gradients: the same average as ever, at the cost of the rows in use."""

import pytest
import torch
from torch import nn, optim
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from mlcb_torch import Selector, TorchExpert
from mlcb_torch.testing.experts import same


class Summed(nn.Module):
    def __init__(self, rows, sparse):
        super().__init__()
        self.table = nn.Parameter(torch.randn(rows, 3))
        self.sparse = sparse

    def forward(self, ids):
        outputs = nn.functional.embedding(ids, self.table, sparse=self.sparse).sum(1)
        return outputs if self.training else outputs + torch.cat([self.table]).mean(0)


MODELS = {
    "bag": lambda rows, sparse: nn.EmbeddingBag(rows, 3, sparse=sparse, padding_idx=2),
    "table": lambda rows, sparse: nn.Sequential(
        nn.Embedding(rows, 2, sparse=sparse), nn.Flatten(), nn.Linear(6, 3)
    ),
    "read whole": Summed,
}


def clicks(index, rows=40):
    ids = torch.randint(rows, (4, 3), generator=torch.Generator().manual_seed(index))
    return ids, ids[:, 0] % 3


def made(kind, sparse=True, rows=40, optimizer=optim.SGD, momentum=None, **options):
    torch.manual_seed(0)
    model = MODELS[kind](rows, sparse)
    more = {} if momentum is None else {"momentum": momentum}
    return TorchExpert(model, optimizer(model.parameters(), 0.3, **more), **options)


def train(learner, rounds):
    for ids, y in map(clicks, rounds):
        learner.learn(learner.play(ids, y))
    return learner


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {}) for kind in MODELS),
        *(("table", {"averaging": name}) for name in ("uniform", "sampled", "last")),
        ("table", {"momentum": 0.5}),
        ("table", {"clip_grad_norm": 0.1, "accumulate": 2}),
    ],
)
def test_the_average_is_that_of_dense_gradients(kind, options):
    sparse, dense = (train(made(kind, flag, **options), range(20)) for flag in (True, False))
    ids = torch.arange(39).view(13, 3)
    assert_close(sparse.advise(ids), dense.advise(ids))
    assert_close(sparse.export().state_dict(), dense.export().state_dict())


def test_momentum_that_is_switched_on_later_is_followed():
    pair = [train(made("table", flag), range(6)) for flag in (True, False)]
    for learner in pair:
        learner.optimizer.param_groups[0]["momentum"] = 0.5
    assert_close(*(train(learner, range(6, 12)).export().state_dict() for learner in pair))


def test_advice_and_export_change_nothing_and_a_state_resumes_to_the_bit():
    asked, unasked, loaded = (made("bag", optimizer=optim.SparseAdam) for _ in range(3))
    for index in range(6):
        train(asked, [index]).advise(clicks(50 + index)[0])
        asked.export()
    loaded.load_state_dict(asked.state_dict())
    assert same(train(loaded, range(6, 9)).state_dict(), train(unasked, range(9)).state_dict())


@pytest.mark.parametrize("optimizer", [optim.SGD, optim.SparseAdam, optim.Adagrad])
def test_a_round_makes_no_pass_over_the_table(optimizer):
    rows, passes = 5000, []
    by_row = ("index_select", "index_copy_", "index_fill_", "sparse_mask", "detach", "embedding")

    class Spy(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            given = [t for each in args for t in (each if isinstance(each, list) else [each])]
            tensors = [each for each in given if isinstance(each, torch.Tensor)]
            is_sparse = any(t.is_sparse for t in tensors)
            if not is_sparse and any(t.numel() >= rows for t in tensors):
                passes.append(op.__name__)
            return op(*args, **(kwargs or {}))

    selector = Selector({"only": made("bag", rows=rows, optimizer=optimizer)}, 1)
    for index in range(4):
        selector.update(*clicks(index, rows))
    with Spy():
        selector.update(*clicks(4, rows), served=selector.predict(clicks(4, rows)[0]))
    assert passes
    assert [name for name in passes if not any(part in name for part in by_row)] == []


@pytest.mark.parametrize("row", [-1, 40])
def test_advice_refuses_a_row_that_the_table_lacks(row):
    with pytest.raises(IndexError):
        train(made("table"), range(2)).advise(torch.tensor([[0, 1, row]]))


@pytest.mark.parametrize("optimizer", [optim.SGD, optim.SparseAdam, optim.Adagrad])
@pytest.mark.parametrize("width", [1, 3, 8, 21])
def test_fast_and_simple_make_the_same_tables(optimizer, width):
    def race(fast):
        torch.manual_seed(0)
        table, head = nn.Embedding(40, width, sparse=True), nn.Linear(3 * width, 3)
        model = nn.Sequential(table, nn.Flatten(), head)
        trained = table if optimizer is optim.SparseAdam else model
        learner = TorchExpert(model, optimizer(trained.parameters(), 0.3))
        selector = Selector({"only": learner}, 1, fast=fast)
        for ids, y in map(clicks, range(8)):
            selector.update(ids, y)
        assert not vars(table.weight)
        return selector.state_dict()

    assert same(race(True), race(False))


def test_a_row_that_diverges_is_noticed():
    learner = train(made("bag"), range(2))
    learner.optimizer.param_groups[0]["lr"] = float("inf")
    with pytest.raises(FloatingPointError, match="diverged"):
        train(learner, [3])
