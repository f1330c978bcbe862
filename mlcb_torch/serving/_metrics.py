"""A service's status and the times of its calls, for Prometheus."""

from collections.abc import Callable, Iterator
from typing import Any

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

_COUNTERS = {
    "requests": "Requests that were answered and kept.",
    "expired": "Requests that were forgotten without a label.",
    "unkept": "Requests that were answered but could not be kept.",
    "labels": "Labels that were accepted.",
    "learned": "Labels that were learned.",
    "skipped": "Labels that could not be learned.",
    "rounds": "Minibatches, with those of the history.",
}
_GAUGES = {
    "waiting": "Requests that wait for a label.",
    "queued": "Labels that wait to be learned.",
    "recent_loss": "The score of the answers to about the last thousand labels.",
    "problems": "How many problems /status lists.",
}
_BY_EXPERT = {
    "updates": "The steps that the expert has taken.",
    "mean_loss": "The expert's mean score in training.",
    "answers": "The expert's answers whose labels were learned.",
    "served_loss": "The mean score of those answers.",
}
_SECONDS = (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)


class Metrics:
    """No id, feature or path of a caller's ever becomes a name or a label here."""

    def __init__(self, status: Callable[[], dict[str, Any]]) -> None:
        self._status, self._registry = status, CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        self._calls = Histogram(
            "mlcb_call_seconds",
            "How long calls took.",
            ["route", "code"],
            buckets=_SECONDS,
            registry=self._registry,
        )

    def observe(self, route: str, code: int, seconds: float) -> None:
        self._calls.labels(route, code).observe(seconds)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        status["problems"] = len(status["problems"])
        for name, meaning in _COUNTERS.items():
            yield CounterMetricFamily(f"mlcb_{name}", meaning, status[name])
        for name, meaning in _GAUGES.items():
            yield GaugeMetricFamily(f"mlcb_{name}", meaning, status[name])
        for name, meaning in _BY_EXPERT.items():
            family = GaugeMetricFamily(f"mlcb_expert_{name}", meaning, labels=["expert"])
            for row in status["experts"]:
                if row[name] is not None:
                    family.add_metric([row["name"]], row[name])
            yield family
