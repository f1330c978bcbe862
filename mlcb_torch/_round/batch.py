"""One round's data, checked before any expert sees it."""

from typing import Any, NamedTuple

from torch import Tensor

from mlcb_torch._common.tensors import is_finite, leaves, map_leaves


class RoundData(NamedTuple):
    x: Any
    y: Any
    score_on: tuple[Any, Any] | None = None

    @property
    def scored(self) -> tuple[Any, Any]:
        return (self.x, self.y) if self.score_on is None else self.score_on

    def check(self) -> None:
        check_tensors("x", self.x)
        check_tensors("y", self.y)
        if self.score_on is not None:
            if not isinstance(self.score_on, (tuple, list)) or len(self.score_on) != 2:
                raise ValueError("score_on must be a pair (x, y).")
            check_tensors("score_on", self.score_on)

    def copy(self) -> "RoundData":
        return map_leaves(lambda leaf: leaf.detach().clone(), self)


def check_tensors(name: str, tree: Any) -> None:
    tensors = leaves(tree)
    if not tensors:
        raise ValueError(
            f"{name} must be a tensor, or a tuple or dict of tensors, got {type(tree).__name__}. "
            "Convert it with torch.as_tensor."
        )
    if tensors[0].ndim == 0 or not tensors[0].shape[0]:
        raise ValueError(
            f"{name} has no rows (its shape is {tuple(tensors[0].shape)}). "
            "The first dimension must count the examples, of which there must be at least one."
        )
    for tensor in tensors:
        if not is_finite(tensor):
            raise ValueError(f"{name} contains NaN or infinity. Fill in or leave out those values.")


def row_layout(tree: Any) -> Any:
    """What one example looks like: the structure, shapes and dtypes, whatever the batch size."""

    def describe(leaf: Tensor) -> str:
        return f"{str(leaf.dtype).removeprefix('torch.')}{list(leaf.shape[1:])}"

    return map_leaves(describe, tree)
