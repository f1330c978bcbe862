"""One plain update must stay short enough to be read through.

Run this file to list the functions that it meets.
"""

import sys
from collections import Counter
from pathlib import Path

import torch
from torch import nn

import mlcb_torch
from mlcb_torch import Selector, TorchExpert

PACKAGE = Path(mlcb_torch.__file__).parent
MOST_FUNCTIONS = 130


class Custom(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(10, 32), nn.Linear(32, 2)

    def forward(self, x):
        return self.last(self.first(x).relu())


def sequential():
    return nn.Sequential(nn.Linear(10, 32), nn.ReLU(), nn.Linear(32, 2))


def functions_met(make_model, optimizer):
    """The file and name of each that the median update meets, lambdas and comprehensions too."""
    torch.manual_seed(0)
    models = {str(lr): make_model() for lr in (1e-4, 1e-3, 3e-3, 1e-2)}
    pool = {lr: TorchExpert(m, optimizer(m.parameters(), float(lr))) for lr, m in models.items()}
    selector, updates = Selector(pool, 2), []
    for number, x in enumerate(torch.randn(150, 32, 10)):
        y, met = (x[:, 0] > 0).long(), set()
        if number >= 135:
            sys.setprofile(lambda frame, event, _, met=met: met.add(frame.f_code))
        try:
            selector.update(x, y)
        finally:
            sys.setprofile(None)
        updates.append([code for code in met if PACKAGE in Path(code.co_filename).parents])
    median = sorted(updates[135:], key=len)[7]
    return sorted((str(Path(c.co_filename).relative_to(PACKAGE)), c.co_name) for c in median)


KINDS = {
    "layers and Adam": (sequential, torch.optim.Adam),
    "a module and SGD": (Custom, torch.optim.SGD),
}


def test_a_plain_update_meets_few_functions():
    for kind in KINDS.values():
        assert 20 < len(functions_met(*kind)) <= MOST_FUNCTIONS


if __name__ == "__main__":
    for title, kind in KINDS.items():
        met = functions_met(*kind)
        files = Counter(file for file, _ in met)
        print(f"{title}: {len(met)} functions in {len(files)} files")
        for file, count in files.items():
            print(f"  {count:3} {file}: {', '.join(name for at, name in met if at == file)}")
