"""Filters that apply one homomorphism to the value on every cell."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torch_gtsp.groups import FunctionSpace, Group, Homomorphism, VectorSpace, as_group, standard
from torch_gtsp.nn._lazy import new_parameter, parameter_dtype


class ChangeOfCoefficient(nn.Module):
    """Send each cell's value through a homomorphism, which commutes with every boundary.

    With no options the map is the canonical one: ``Z`` into ``R`` into ``C``, ``Z`` onto ``Z/n``,
    or the nearest function in another function space.

    Args:
        source: The group of the input.
        target: The group of the output.
        homomorphism: A fixed map to use, such as ``groups.derivative(space)``.
        shift: Delay each function by this time, within ``source``, before it is mapped.
        learn: Learn the delay if there is one, and else a linear map between two vector spaces.
            That starts as ``homomorphism`` or the canonical map, or at random if there is none.
        device: Where the parameters are made.
        dtype: Their precision, by default torch's. Results have the signal's. Integers have none,
            so the floats that they are mapped to have this one, or else float64.

    Examples:
        >>> ChangeOfCoefficient("Z", "Z/3")(torch.tensor([4, -1, 3]))
        tensor([1, 2, 0])
    """

    learned_shift: nn.Parameter | None
    weight: nn.Parameter | None
    _dtype: torch.dtype | None = None

    def __init__(
        self,
        source: Group | str,
        target: Group | str,
        *,
        homomorphism: Homomorphism | None = None,
        shift: float | None = None,
        learn: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.source, self.target = source, target = as_group(source), as_group(target)
        if homomorphism and (homomorphism.source, homomorphism.target) != (source, target):
            raise ValueError(f"Expected a map from {source} to {target}, but got {homomorphism}.")
        if shift is not None and not isinstance(source, FunctionSpace):
            raise ValueError(f"Only functions can be shifted in time, but the source is {source}.")
        self.homomorphism, self.shift = homomorphism, shift
        self.learned_shift = self.weight = None
        if dtype is not None and source.dtype == torch.int64 and target.dtype != torch.int64:
            self._dtype = parameter_dtype(target, dtype)
        if learn and shift is not None:
            self.learned_shift = new_parameter(device=device, dtype=parameter_dtype(source, dtype))
        elif learn:
            shape = _matrix_shape(source, target)
            self.weight = new_parameter(*shape, device=device, dtype=parameter_dtype(target, dtype))
        if homomorphism is None:
            try:
                self.homomorphism = standard.canonical(source, target)
            except ValueError:
                if self.weight is None:
                    raise
        if isinstance(source, FunctionSpace) and self.homomorphism and shift and not learn:
            self.homomorphism = self.homomorphism @ standard.shift(source, shift)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Go back to the starting map or delay."""
        if self.learned_shift is not None and self.shift is not None:
            self.learned_shift.fill_(self.shift)
        if self.weight is None:
            return
        rows, columns = self.weight.shape
        if self.homomorphism is None:
            self.weight.normal_(std=columns**-0.5)
        else:
            basis = torch.eye(columns, dtype=self.source.dtype).view(columns, *self.source.shape)
            self.weight.copy_(self.homomorphism(basis).reshape(columns, rows).T)

    def forward(self, x: Tensor) -> Tensor:
        """Map a signal. An element of ``R^n`` or of a function space fills the last axis."""
        x = self.source.check(x)
        if self.learned_shift is not None and isinstance(self.source, FunctionSpace):
            x = self.source.shift(x, self.learned_shift)
        if self.weight is None:
            assert self.homomorphism is not None
            y = self.homomorphism(x)
            return y if self._dtype is None else self.target.check(y.to(self._dtype))
        x = x if self.source.shape else x.unsqueeze(-1)
        if self.weight.is_complex():
            x = x.to(torch.promote_types(x.dtype, torch.complex64))
        y = x @ self.weight.T.to(x.dtype)
        return y if self.target.shape else y.squeeze(-1)

    def extra_repr(self) -> str:
        shift = "" if self.shift is None else f", shift={self.shift}"
        learn = "" if self.weight is None and self.learned_shift is None else ", learn=True"
        return f"{self.source} -> {self.target}{shift}{learn}"


def _matrix_shape(source: Group, target: Group) -> tuple[int, ...]:
    linear = isinstance(source, VectorSpace) and isinstance(target, VectorSpace)
    if not linear or (source.dtype.is_complex and not target.dtype.is_complex):
        raise ValueError(
            "A learned map goes from a real vector space to any other, or between complex ones, "
            f"but this one would go from {source} to {target}."
        )
    return (target.shape or (1,)) + (source.shape or (1,))
