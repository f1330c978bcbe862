"""The first layer of `models.table_mlp`, which makes a table's columns easy for an MLP to learn.

The encodings are from "On Embeddings for Numerical Features in Tabular Deep Learning" (Gorishniy et
al., 2022). The learned scales and the phases of the waves are RealMLP's (Holzmüller et al., 2024).
"""

import math

import torch
from torch import Tensor, nn

_MOST_PASSED_ON, _COMMON_FLAGS, _EMBEDDING = 256, 96, 16
_NUMBERS_IN_FULL, _VALUES_PER_NUMBER = 32, 4
# Adam moves every weight about equally fast. These factors make some move faster.
_SCALE_PACE, _FREQUENCY_PACE = 6.0, 10.0


class TableInputs(nn.Module):
    """From a row's inputs to `out_features` values. The arguments are the export's format.

    Each input has a learned scale, by which a useless one can be switched off.

    Args:
        in_features: How many inputs a row has.
        passed_on: How many of them are passed on as they are.
        embedding: The size of a learned sum over all inputs, through which the others count.
        numbers: How many inputs are also encoded, each as `values` mixtures of the next two.
        waves: How many cosines of learned frequency are taken of each number.
        ramps: How many ramps, each of which rises from 0 to 1 over a part of a number's range.
    """

    passed: Tensor
    encoded: Tensor
    starts: Tensor
    slopes: Tensor

    def __init__(
        self,
        in_features: int,
        passed_on: int,
        embedding: int,
        numbers: int,
        values: int,
        waves: int,
        ramps: int,
    ) -> None:
        super().__init__()
        self.in_features, self.passed_on, self.embedding = in_features, passed_on, embedding
        self.numbers, self.values, self.waves, self.ramps = numbers, values, waves, ramps
        self.out_features = passed_on + embedding + numbers * values
        self.register_buffer("passed", torch.arange(passed_on))
        self.register_buffer("encoded", torch.arange(numbers))
        self.register_buffer("starts", torch.zeros(numbers, ramps, 1))
        self.register_buffer("slopes", torch.zeros(numbers, ramps, 1))
        self.scales = nn.Parameter(torch.zeros(in_features))
        if embedding:
            self.vectors = nn.Parameter(torch.zeros(embedding, in_features))
        if waves:
            self.frequencies = nn.Parameter(torch.randn(numbers, waves, 1))
            self.phases = nn.Parameter(2 * math.pi * torch.rand(numbers, waves, 1))
        if numbers:
            basis = waves + ramps
            self.mixing = nn.Parameter(torch.randn(numbers, values, basis) / math.sqrt(basis))

    @classmethod
    def fitted(cls, sample: Tensor, waves: int, ramps: int, frequency: float) -> "TableInputs":
        """For rows like the `sample`'s. The more numbers, the smaller each one's encoding."""
        ordered, usage = sample.sort(dim=0).values, (sample != 0).float().mean(dim=0)
        is_flag = (ordered.diff(dim=0) > 0).sum(dim=0) < 2
        is_flag |= (ordered[0] >= 0) & (usage < 0.5)  # As for a word in a text.
        numbers = (~is_flag).nonzero()[:, 0]
        passed = torch.arange(width := sample.shape[1])
        if width > max(_MOST_PASSED_ON, len(numbers) + _COMMON_FLAGS):
            by_usage = (usage + ~is_flag).argsort(descending=True, stable=True)
            passed = by_usage[: len(numbers) + _COMMON_FLAGS]
        share = min(1, _NUMBERS_IN_FULL / max(1, len(numbers)))
        waves, ramps, values = (round(n * share) for n in (waves, ramps, _VALUES_PER_NUMBER))
        if not (values and waves + ramps and len(numbers)):
            numbers, waves, ramps = numbers[:0], 0, 0
        embedding = _EMBEDDING * (len(passed) < width)
        layer = cls(width, len(passed), embedding, len(numbers), values, waves, ramps)
        layer.passed, layer.encoded = passed.clone(), numbers.clone()
        for index, column in enumerate(numbers.tolist() if ramps else ()):
            edges = _edges(ordered[:, column], ramps)[:, None]
            layer.starts[index, : len(edges) - 1] = edges[:-1]
            layer.slopes[index, : len(edges) - 1] = 1 / edges.diff(dim=0).clamp(min=1e-6)
        if waves:
            layer.frequencies.data *= 2 * math.pi * frequency / _FREQUENCY_PACE
        return layer

    def forward(self, x: Tensor) -> Tensor:
        scales = 1 + _SCALE_PACE * self.scales
        if self.embedding:
            parts = [x.index_select(1, self.passed) * scales[self.passed], x @ self.vectors.T]
        else:
            parts = [x * scales]
        if self.numbers:
            mixing = self.mixing * scales[self.encoded, None, None]
            basis = self._basis(x.T.index_select(0, self.encoded)[:, None])
            parts.append((mixing @ basis).flatten(0, 1).T)
        return torch.cat(parts, dim=1)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}"

    def _basis(self, numbers: Tensor) -> Tensor:
        """From [numbers, 1, rows] to [numbers, waves + ramps, rows]."""
        parts = []
        if self.waves:
            parts.append(self.phases.addcmul(_FREQUENCY_PACE * self.frequencies, numbers).cos())
        if self.ramps:
            parts.append(((numbers - self.starts) * self.slopes - 0.5).clamp(-0.5, 0.5))
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)


def _edges(ordered: Tensor, ramps: int) -> Tensor:
    """Each value if there are few, or else quantiles."""
    if len(distinct := ordered.unique()) <= ramps + 1:
        return distinct
    return ordered[torch.linspace(0, len(ordered) - 1, ramps + 1).round().long()].unique()
