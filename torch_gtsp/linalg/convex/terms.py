"""The terms of a convex objective: norms, and smooth functions, of affine expressions."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gtsp._dispatch.tracing import is_hidden
from torch_gtsp.linalg.convex.affine import Affine


@dataclass(frozen=True)
class NormTerm:
    """``strength * |residual|_p``. An infinite strength makes it the constraint ``residual = 0``.

    Attributes:
        powered: Whether the norm is raised to the power p.
        width: How many neighbouring channels make one element, whose size is Euclidean.
        members: The member of a batch that each row belongs to. Each has a norm of its own.
        num_members: How many members there are.
    """

    residual: Affine
    strength: Tensor | float = 1.0
    p: float = 2
    powered: bool = False
    width: int = 1
    members: Tensor | None = None
    num_members: int = 1

    @property
    def is_constraint(self) -> bool:
        return not is_hidden(self.strength) and bool(self.strength == math.inf)

    def cost(self, r: Tensor) -> Tensor:
        """The term where its residual is ``r``, as ``[..., members]``. A constraint costs zero."""
        count = r.shape[-1] // self.width
        elements = r.reshape(*r.shape[:-2], r.shape[-2] * count, self.width)
        if self.is_constraint or elements.shape[-2] == 0:
            return (0 * r.sum((-2, -1)))[..., None].expand(*r.shape[:-2], self.num_members)
        if self.powered and self.p == 2:  # smooth at zero, which a squared length would not be
            return self.strength * self._reduce(elements.square().sum(-1), "sum")
        sizes = elements[..., 0].abs() if self.width == 1 else elements.norm(dim=-1)
        if self.p == math.inf:
            return self.strength * self._reduce(sizes, "amax")
        if self.powered or self.p == 1:
            return self.strength * self._reduce(sizes**self.p, "sum")
        # Dividing by the largest size keeps powers in range, and a zero norm gets a zero slope.
        top = self._reduce(sizes.detach(), "amax")
        unit = torch.where(top > 0, top, 1)
        spread = unit if self.members is None else unit[..., self._owners(count)]
        total = self._reduce((sizes / spread) ** self.p, "sum")
        return self.strength * top * torch.where(top > 0, total, 1) ** (1 / self.p)

    def _owners(self, count: int) -> Tensor:
        assert self.members is not None
        return self.members.repeat_interleave(count)

    def _reduce(self, sizes: Tensor, how: str) -> Tensor:
        if self.members is None:
            return sizes.sum(-1, keepdim=True) if how == "sum" else sizes.amax(-1, keepdim=True)
        owners = self._owners(sizes.shape[-1] // len(self.members)).expand_as(sizes)
        empty = sizes.new_zeros(*sizes.shape[:-1], self.num_members)
        return empty.scatter_reduce(-1, owners, sizes, how)


@dataclass(frozen=True)
class SmoothTerm:
    """``function(residual)``, for a convex function that autograd can differentiate twice.

    The function sees a whole batch of complexes at once, so the members share its value evenly.
    """

    residual: Affine
    function: Callable[[Tensor], Tensor]
    num_members: int = 1

    def cost(self, r: Tensor) -> Tensor:
        """The term where its residual is ``r``, as ``[..., members]``."""
        tables = r.reshape(math.prod(r.shape[:-2]), *r.shape[-2:])
        values = [self.function(table).to(r.dtype) for table in tables]
        total = (torch.stack(values) if values else r.sum((-2, -1))).view(*r.shape[:-2], 1)
        return (total / self.num_members).expand(*r.shape[:-2], self.num_members)


Term = NormTerm | SmoothTerm
