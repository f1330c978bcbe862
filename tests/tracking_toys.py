"""A scripted selector, and readers of event files, for the tests of the logger."""

import io
import math
import struct
from collections import defaultdict

import torch
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.compat.proto.event_pb2 import Event

from mlcb_torch import RoundResult, Row
from mlcb_torch.tracking import TensorBoardLogger


class Scripted:
    """Stands in for a selector. The experts take turns, and the first one advises.

    After n updates an expert's band is its mean − 2/√n … mean + 1/√n.
    """

    def __init__(self, means, budget=1):
        self.means, self.budget, self.rounds = dict(means), budget, 0
        self.updates = defaultdict(int)
        self.observers = []
        self.params = {}
        self.rows_read = 0

    def subscribe(self, observer):
        self.observers.append(observer)
        return lambda: self.observers.remove(observer)

    def radius(self, updates):
        return updates**-0.5

    def row(self, name):
        self.rows_read += 1
        mean, n = self.means[name], self.updates[name]
        if not n:
            return Row(name, 0, math.nan, -math.inf, math.inf, "active")
        band = mean - 2 * self.radius(n), mean + self.radius(n)
        return Row(name, n, mean, *band, "active", params=self.params.get(name, {}))

    def leaderboard(self):
        return sorted(map(self.row, self.means), key=lambda row: row.ucb)

    def play(self, rounds, loss=lambda t: 0.5, examples=lambda t: 8):
        names = list(self.means)
        for t in range(self.rounds + 1, self.rounds + rounds + 1):
            first = self.rounds * self.budget
            trained = tuple(names[(first + slot) % len(names)] for slot in range(self.budget))
            self.rounds = t
            for name in trained:
                self.updates[name] += 1
            for observer in self.observers:
                observer(RoundResult(t, trained, names[0], loss(t), examples(t)))


def values(folder):
    """Every value in a run's files, as written: no purge hides anything."""
    found = defaultdict(list)
    for file in sorted(folder.glob("events.out.tfevents.*")):
        data, at = file.read_bytes(), 0
        while at < len(data):
            (length,) = struct.unpack_from("<Q", data, at)
            event = Event.FromString(data[at + 12 : at + 12 + length])
            at += length + 16
            for value in event.summary.value:
                found[value.tag].append((event.step, value))
    return dict(found)


def curves(folder):
    return {
        tag: {step: value.simple_value for step, value in points}
        for tag, points in values(folder).items()
        if points[0][1].HasField("simple_value")
    }


def last_string(folder, tag):
    return values(folder)[tag][-1][1].tensor.string_val[0]


def everything(folder):
    return {run.name: values(run) for run in folder.glob("experts/*")} | {".": values(folder)}


def as_tensorboard_reads(folder, tag):
    accumulator = EventAccumulator(str(folder), tensor_size_guidance={"scalars": 0})
    return [(event.step, event.tensor_proto) for event in accumulator.Reload().Tensors(tag)]


def through_a_file(state):
    torch.save(state, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


def logged(folder, means, rounds, budget=1, **options):
    selector = Scripted(means, budget)
    with TensorBoardLogger(selector, folder, **options):
        selector.play(rounds)
    return curves(folder)
