"""Set-up for the filters that comes with a complex, and so needn't be worked out on its device."""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_gtsp._dispatch.operands import Recipe
from torch_gtsp.linalg.sparse import SparseMatrix


class Prepared(ABC):
    """What is known ahead about a complex. A method gives ``None`` for what isn't.

    Attributes:
        follows_weights: Whether all of it still holds when the complex gets other weights.
    """

    follows_weights = True

    def components(self, k: int) -> Tensor | None:
        """For each k-cell, the first of the k-cells that are connected to it."""
        return None

    def bound(self, k: int, signed: bool, dtype: torch.dtype) -> Tensor | None:
        """For each k-cell, what ``L_k`` is divided by, in place of the complex's own bound."""
        return None

    def edge_laplacian(self) -> SparseMatrix | None:
        """The unweighted ``L_1`` over its spectral bound, in float32."""
        return None

    @abstractmethod
    def to(self, device: torch.device | str) -> Prepared:
        """The same on another device."""

    @abstractmethod
    def _recipe(self) -> Recipe: ...
