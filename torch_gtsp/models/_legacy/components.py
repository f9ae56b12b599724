"""The default model's state in checkpoints of formats 1 and 2, which had one component."""

from __future__ import annotations

from typing import Any

import torch


def migrate_components(state: dict[str, Any], prefix: str, edges: int) -> None:
    """Move all but the rules into the first component, with no edge turned round."""
    if f"{prefix}unit" not in state:
        return
    for key in list(state):
        if key.startswith(prefix) and not key.startswith(f"{prefix}rules."):
            state[f"{prefix}components.0.{key.removeprefix(prefix)}"] = state.pop(key)
    for name in ("turned", "components.0.turned"):
        state[prefix + name] = torch.zeros(edges, dtype=torch.bool)
