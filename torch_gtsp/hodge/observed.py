"""What was observed of a signal, checked and laid out for the fidelity term."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_gtsp._dispatch.operators import checked
from torch_gtsp.groups import FunctionSpace, Group
from torch_gtsp.hodge.objective import Encoding
from torch_gtsp.linalg.convex.affine import Affine
from torch_gtsp.topology.complex import CellComplex


@dataclass(frozen=True)
class Observed:
    """Values and where they count.

    Attributes:
        values: A table ``[..., cells, channels]``, with zeros in its gaps.
        seen: True for each entry that was observed.
        basis: What maps coefficients to samples, if the channels are samples of functions.
        filter: What the signal went through before it was observed.
    """

    values: Tensor
    seen: Tensor
    basis: Tensor | None = None
    filter: Callable[[Affine], Affine] | None = None

    @property
    def is_direct(self) -> bool:
        return self.basis is None and self.filter is None

    def misfit(self, x: Affine) -> Affine:
        """``P(x) - z``, with zeros in the gaps."""
        x = x if self.filter is None else self.filter(x)
        x = x if self.basis is None else x.mixed(self.basis)
        if x.matrix is not None:
            return x.scaled(self.seen) - self.values
        return Affine(lambda u: torch.where(self.seen, x.at(u) - self.values, 0), None, x.shape)

    def __iter__(self) -> Iterator[Observed]:
        """Each signal of the leading axes on its own."""
        if self.values.dim() == 2:
            yield self
            return
        for values, seen in zip(self.values.flatten(0, -3), self.seen.flatten(0, -3), strict=True):
            yield replace(self, values=values, seen=seen)


def observe(
    z: Tensor,
    X: CellComplex,
    k: int,
    group: Group,
    mask: Tensor | None,
    times: Tensor | None = None,
    *,
    name: str = "z",
    dtype: torch.dtype = torch.float64,
) -> tuple[Observed, Encoding]:
    """The observations, and the encoding of the signal that they are of."""
    X.check_signal(z, k, name)
    seen = ~z.isnan() & _expand_mask(mask, z, name)
    message = f"{name} must be finite where it is observed. Mark a gap with NaN."
    z = checked(z, z.isinf() & seen, message)
    if times is not None:
        return _samples(z, seen, group, times, dtype)
    if group.shape and z.dim() == 1:
        raise ValueError(
            f"A signal in {group} must be [..., cells, {group.shape[0]}], "
            f"but {name} has shape {list(z.shape)}."
        )
    if isinstance(group, FunctionSpace):
        if z.shape[-1] != group.dim:
            raise ValueError(
                f"An element of {group} has {group.dim} coefficients, but {name} has shape "
                f"{list(z.shape)}. If these are samples, give their times."
            )
        seen = seen.all(-1, keepdim=True).expand_as(z)  # the norm mixes a cell's coefficients
    z = z.masked_fill(~seen, 0)
    if group.dtype == torch.int64:
        z = _whole_numbers(z, group, name)
    encoding = Encoding(z := group.check(z, name), group, dtype)
    seen = seen.unsqueeze(-1) if encoding.flat else seen
    return Observed(encoding.table(z), seen.repeat_interleave(1 + encoding.complex, -1)), encoding


def _samples(
    z: Tensor, seen: Tensor, group: Group, times: Tensor, dtype: torch.dtype
) -> tuple[Observed, Encoding]:
    if not isinstance(group, FunctionSpace):
        raise ValueError(f"times needs a function space as the group, but the group is {group}.")
    if not z.is_floating_point():
        raise TypeError(f"Samples of functions must be real floats, but are {z.dtype}.")
    at = torch.as_tensor(times, dtype=torch.float64, device=z.device)
    if z.dim() < 2 or at.shape not in (z.shape[-1:], z.shape[-2:]):
        raise ValueError(
            "Expected samples [..., cells, T] with times [T] or [cells, T], but their shapes are "
            f"{list(z.shape)} and {list(at.shape)}."
        )
    at = checked(at, at.isinf(), "times must be finite, or NaN where there is no sample.")
    group._warn_if_stray(at)
    seen = seen & ~at.isnan()
    basis = group.basis(at.nan_to_num(group.interval[0]))
    encoding = Encoding(z.new_empty(0, group.dim), group, dtype)
    return Observed(z.masked_fill(~seen, 0).to(dtype), seen, basis), encoding


def _expand_mask(mask: Tensor | None, z: Tensor, name: str) -> Tensor:
    if mask is None:
        return torch.ones_like(z, dtype=torch.bool)
    mask = torch.as_tensor(mask, device=z.device)
    if mask.dtype != torch.bool:
        message = "mask must be true or false in each cell, but holds numbers other than 0 and 1."
        mask = checked(mask, (mask != 0) & (mask != 1), message, TypeError)
    by_cell = z.dim() > 1 and (mask.shape == z.shape[:-1] or mask.dim() == 1)
    shaped = mask.unsqueeze(-1) if by_cell else mask
    sizes = zip(reversed(shaped.shape), reversed(z.shape), strict=False)
    fits = 0 < shaped.dim() <= z.dim() and all(given in (1, size) for given, size in sizes)
    axis = -min(2, z.dim())
    if not fits or shaped.shape[axis] != z.shape[axis]:
        raise ValueError(
            f"mask must have the shape of {name}, {list(z.shape)}, or one entry a cell, "
            f"but has shape {list(mask.shape)}."
        )
    return shaped.bool().expand_as(z)


def _whole_numbers(z: Tensor, group: Group, name: str) -> Tensor:
    """Floats are let in, since only they can mark a gap with NaN."""
    if z.is_floating_point():
        wrong = (z != z.round()) | (z.abs() >= 2**63)
        if wrong.any():
            raise ValueError(f"{name} must hold whole numbers over {group}, but has {z[wrong][0]}.")
        z = z.detach().long()
    return z
