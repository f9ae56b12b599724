"""The state of the temporal stage in checkpoints of format 1."""

from __future__ import annotations

import torch
from torch import Tensor

_RENAMED = {"log_doubt": "log_std", "rhythm": "harmonics"}


def migrate_temporal(state: dict[str, Tensor], prefix: str, place: int, members: int) -> None:
    """Rename two kinds of parameter, and put the chained regressions at ``place`` in the blend."""
    for key in list(state):
        owner, _, name = key.rpartition(".")
        if key.startswith(prefix) and name in _RENAMED:
            state[f"{owner}.{_RENAMED[name]}"] = state.pop(key)
    weights = state.get(f"{prefix}blend.weights")
    if weights is not None and len(weights) == members - 1:
        for key, value in ((f"{prefix}blend.weights", 0), (f"{prefix}blend.errors", torch.nan)):
            before, after = state[key].tensor_split([place])
            state[key] = torch.cat([before, before.new_tensor([value]), after])
        alone = state[f"{prefix}alone"]
        state[f"{prefix}alone"] = alone + (alone >= place)
