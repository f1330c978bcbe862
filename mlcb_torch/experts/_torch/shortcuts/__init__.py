"""The fast path. `TorchExpert.joint_steps` is the one way in, and a reader may ignore the rest.

Each shortcut ends with the very weights that `play` and `learn` would give, and sets nothing on the
user's objects. It stays only while it saves 15% of a round on a row of docs/results/speed.md.
"""

from mlcb_torch.experts._torch.shortcuts.joint import TOGETHER

__all__ = ["TOGETHER"]
