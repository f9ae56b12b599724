"""Layers that pass signals between nodes, edges and faces."""

from __future__ import annotations

from torch import Tensor, nn

from torch_gtsp.groups import Group, VectorSpace, as_group
from torch_gtsp.linalg.sparse import real_dtype
from torch_gtsp.nn._samples import sample_shape, sample_weights
from torch_gtsp.topology.complex import CellComplex, as_complex
from torch_gtsp.topology.signals import checked_signal


class _Step(nn.Module):
    """A boundary, or its adjoint, from the k-cells to the dimension below or above."""

    _k: int
    _up: bool

    def __init__(self, *, group: Group | str | None = None) -> None:
        """With no ``group``, the signal's dtype chooses among ``R``, ``C`` and ``Z``."""
        super().__init__()
        self.group = None if group is None else as_group(group)

    def forward(
        self, x: Tensor, X: CellComplex | Tensor, edge_weight: Tensor | None = None
    ) -> Tensor:
        """Map ``[cells]`` or ``[..., cells, channels]``. ``edge_weight`` is ``[..., edges]``."""
        if not isinstance(edge_weight, Tensor) or edge_weight.dim() < 2:
            return self._step(x, as_complex(X, x, self._k, edge_weight=edge_weight))
        x, X, group = checked_signal(x, X, self._k, self.group)
        x, X = x.unsqueeze(1) if x.dim() == 1 else x, X.with_weights(1, None)
        x = x.expand(*sample_shape(x, edge_weight), -1, -1)
        metric = sample_weights(edge_weight, X).square().unsqueeze(-1)
        if not (self._up and isinstance(group, VectorSpace)):
            return self._step(x, X)
        metric = metric.to(real_dtype(x))
        return self._step(x, X) / metric if self._k == 0 else self._step(x * metric, X)

    def _step(self, x: Tensor, X: CellComplex | Tensor) -> Tensor:
        x, X, group = checked_signal(x, X, self._k, self.group)
        if not self._up:
            return group.combine(X.incidence(self._k), x)
        if isinstance(group, VectorSpace):
            return X.adjoint(self._k + 1, x)
        return group.combine(X.incidence(self._k + 1).T, x)

    def extra_repr(self) -> str:
        return "" if self.group is None else f"group='{self.group}'"


class Gradient(_Step):
    """``B_1* x``, from nodes to edges: with no weights, the target's value less the source's.

    Examples:
        >>> import torch
        >>> Gradient()(torch.tensor([1.0, 4.0, 2.0]), torch.tensor([[0, 1], [1, 2]]))
        tensor([ 3., -2.])
    """

    _k, _up = 0, True


class Divergence(_Step):
    """``B_1 x``, from edges to nodes: what flows in, less what flows out.

    With this sign it is the adjoint of ``Gradient``, and the two compose to ``L_0``.
    """

    _k, _up = 1, False

    def forward(  # type: ignore[override]
        self,
        x: Tensor,
        X: CellComplex | Tensor,
        num_nodes: int | None = None,
        edge_weight: Tensor | None = None,
    ) -> Tensor:
        """Map a signal. A bare ``edge_index`` needs ``num_nodes`` if its last node has no edge."""
        if num_nodes is not None:
            X = as_complex(X, x.new_empty(num_nodes, 0), 0)
            if X.shape[0] != num_nodes:
                raise ValueError(f"num_nodes is {num_nodes}, but the complex has {X.shape[0]}.")
        return super().forward(x, X, edge_weight)


class Curl(_Step):
    """``B_2* x``, from edges to faces: with no weights, the sum of the flow round each face."""

    _k, _up = 1, True


class CurlAdjoint(_Step):
    """``B_2 x``, from faces to edges: the flow that circles each face with that face's value."""

    _k, _up = 2, False
