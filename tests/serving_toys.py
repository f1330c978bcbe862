"""Orders, experts and a client for the tests of serving."""

import http.client
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import torch
from torch import nn

from mlcb_torch import Selector, TorchExpert


def order(draw, fraud_above=60):
    amount = round(draw.uniform(0, 100), 4)
    features = {"amount": amount, "shop": draw.choice(["north", "south"])}
    return features, "fraud" if amount > fraud_above else "fine"


def write_history(folder, draw, rows=800):
    lines = [f"{f['amount']},{f['shop']},{y}\n" for f, y in (order(draw) for _ in range(rows))]
    (path := folder / "orders.csv").write_text("amount,shop,kind\n" + "".join(lines))
    return path


def linear_pool(stream, **options):
    torch.manual_seed(0)
    experts = {}
    for rate in (0.03, 0.1):
        model = nn.Linear(*stream.info.input_shape, stream.info.outputs)
        optimizer = torch.optim.Adam(model.parameters(), rate, betas=(0.5, 0.999))
        experts[f"lr {rate}"] = TorchExpert(model, optimizer)
    return Selector(experts, 1, **options)


def wait_for(condition, seconds=120):
    end = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < end, "It did not happen."
        time.sleep(0.01)
    return result


class Numbers:
    """A codec whose one input is the feature `n`, and whose labels are the classes 0 and 1."""

    fields = ("n",)

    def inputs(self, records):
        return torch.tensor([[float(record["n"])] for record in records])

    def target(self, label):
        if label not in (0, 1):
            raise ValueError("must be 0 or 1.")
        return label

    def answers(self, outputs):
        return [(int(row.argmax()), None) for row in outputs]


class Recorder:
    """Always says one class. Its state is the first input of each row that it has learned."""

    def __init__(self, says=0):
        self.says, self.batches, self.before_step = says, [], lambda: None

    @property
    def rows(self):
        return [row for batch in self.batches for row in batch]

    def advise(self, x):
        return torch.eye(2)[self.says].expand(len(x), 2)

    def play(self, x, y):
        if (x == -13).any():
            raise ValueError("unlucky")
        self.played = x[:, 0].tolist()
        return self.advise(x)

    def learn(self, scores):
        self.before_step()
        self.batches.append(self.played)

    def rewind(self):
        pass

    def regret_bound(self, updates, delta):
        return None

    def export(self):
        return _Constant(self.says)

    def state_dict(self):
        return {"batches": list(self.batches)}

    def load_state_dict(self, state):
        self.batches = list(state["batches"])


class _Constant(nn.Module):
    def __init__(self, says):
        super().__init__()
        self.outputs = nn.Parameter(torch.eye(2)[says])

    def forward(self, x):
        return self.outputs.expand(len(x), 2)


class Shouts(nn.Module):
    """Reads texts, and can tell whether one is in capitals."""

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(1, 2)

    def forward(self, texts):
        return {"logits": self.layer(torch.tensor([[2.0 * t.isupper() - 1] for t in texts]))}


def call(port, route, body=None, **headers):
    """The status code and the content. A body that is not bytes is sent as JSON."""
    data = json.dumps(body) if isinstance(body, dict | list) else body
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=120)) as connection:
        connection.request("GET" if body is None else "POST", route, data, headers)
        answer = connection.getresponse()
        text = answer.read().decode()
    return answer.status, json.loads(text) if "json" in answer.headers["Content-Type"] else text


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


class Command:
    """`mlcb` in a process of its own, which serves on a free port of loopback."""

    def __init__(self, folder, *arguments, **environment):
        self.folder, self.port, self.process = folder, free_port(), None
        self.run_dir = folder / f"outputs/serve-{self.port}"
        self.arguments = [*arguments, f"serve.port={self.port}", "resume=auto", "progress=false"]
        paths = [Path(__file__).parent, Path(__file__).parent.parent]
        self._environment = {**os.environ, **environment}
        self._environment["PYTHONPATH"] = os.pathsep.join(map(str, paths))

    def start(self):
        self.process = subprocess.Popen(
            [sys.executable, "-m", "mlcb_torch", *self.arguments],
            cwd=self.folder,
            env=self._environment,
        )
        wait_for(self._is_serving, 300)
        return self

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(120)

    def call(self, route, body=None, **headers):
        return call(self.port, route, body, **headers)

    def status(self):
        return self.call("/status")[1]

    def settled(self):
        return wait_for(lambda: status if not (status := self.status())["queued"] else None)

    def _is_serving(self):
        assert self.process.poll() is None, "mlcb has ended."
        time.sleep(0.1)
        try:
            return self.call("/health")[0] == 200
        except OSError:
            return False

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        if self.process is not None:
            self.stop(signal.SIGKILL)
