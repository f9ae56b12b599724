"""The homomorphisms that have names: the canonical one, shifts, derivatives and evaluation."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_gtsp._dispatch.operators import operator
from torch_gtsp.groups.base import Group
from torch_gtsp.groups.bases import Polynomials
from torch_gtsp.groups.functions import FunctionSpace, Times
from torch_gtsp.groups.integers import Integers, IntegersMod, modulus_of
from torch_gtsp.groups.maps import Homomorphism, LinearMap
from torch_gtsp.groups.sums import DirectSum, as_group
from torch_gtsp.groups.vectors import ComplexNumbers, Phases, Reals, VectorSpace

_NUMBERS = Reals, ComplexNumbers


def canonical(source: Group | str, target: Group | str) -> Homomorphism:
    """The natural homomorphism between two groups, or an error that says why there is none.

    It is one of: the identity; ``Z`` into ``R`` into ``C``, and their powers; ``Z`` onto ``Z/n``;
    ``Z/n`` onto ``Z/m`` if m divides n, or into it if n divides m; ``R`` onto ``R/Z``; ``Z/n``
    into ``R/Z``; a number as a constant function; the nearest function in another space; and any
    of these on each part of a direct sum.

    Examples:
        >>> canonical("Z", "Z/3")(torch.tensor([4, -1]))
        tensor([1, 2])
    """
    source, target = as_group(source), as_group(target)
    if isinstance(target, FunctionSpace):
        if isinstance(source, FunctionSpace):
            same = torch.eye(source.dim, dtype=torch.float64)
            return LinearMap(
                source, target, same if source == target else source.projection(target)
            )
        if source in (Reals(), Integers()):
            constants = Polynomials(0, target.interval)
            return LinearMap(source, target, constants.projection(target) / constants.basis(0.0))
    if isinstance(source, IntegersMod) and isinstance(target, IntegersMod):
        if source.modulus % target.modulus == 0:
            return LinearMap(source, target, 1)
        if target.modulus % source.modulus == 0:
            return LinearMap(source, target, target.modulus // source.modulus)
    function = _natural(source, target)
    if function is None:
        raise ValueError(
            f"There is no canonical map from {source} to {target}: " + _why(source, target)
        )
    return Homomorphism(source, target, function, check=False)


def shift(space: FunctionSpace, by: float) -> LinearMap:
    """The delay of a function by a fixed time, as a homomorphism."""
    return LinearMap(space, space, _functions(space).projection(space, shift=by))


def derivative(space: FunctionSpace, target: FunctionSpace | None = None) -> LinearMap:
    """The derivative as a homomorphism, projected onto ``target``, by default the same space."""
    target = _functions(target or space)
    return LinearMap(space, target, _functions(space).projection(target, derivative=1))


def evaluation(space: FunctionSpace, times: Times) -> LinearMap:
    """A function's values at n times, in ``R^n``, or its value at one time, in ``R``."""
    basis = _functions(space).basis(times)
    if basis.dim() == 1:
        return LinearMap(space, Reals(), basis[None])
    return LinearMap(space, Reals(len(basis)), basis)


def integral(
    space: FunctionSpace, start: float | None = None, end: float | None = None
) -> LinearMap:
    """The integral as a homomorphism into ``R``, by default over the whole interval."""
    basis = torch.eye(_functions(space).dim, dtype=torch.float64)
    return LinearMap(space, Reals(), space.integral(basis, start, end)[None])


def _functions(space: object) -> FunctionSpace:
    if not isinstance(space, FunctionSpace):
        raise TypeError(f"Expected a function space, such as Polynomials(3), but got {space!r}.")
    return space


def _natural(source: Group, target: Group) -> Callable[[Tensor], Tensor] | None:
    # The target's own check reduces modulo n or a period, and widens real to complex.
    if source == target or (isinstance(source, Integers) and isinstance(target, IntegersMod)):
        return torch.clone
    if isinstance(target, _NUMBERS) and source.shape == target.shape:
        if isinstance(source, Reals):
            return torch.clone
        if all(isinstance(part, Integers) for part in getattr(source, "parts", [source])):
            return _to_floats
    if isinstance(target, Phases):
        if source == Reals():
            return torch.clone
        if isinstance(source, IntegersMod | Phases):
            turn = source.modulus if isinstance(source, IntegersMod) else source.period
            return partial(_rescale, target.period / turn)
    if not (isinstance(source, DirectSum) and isinstance(target, DirectSum)):
        return None
    if len(source.parts) != len(target.parts):
        return None
    return partial(_partwise, source, target, list(map(canonical, source.parts, target.parts)))


@operator("exact_floats", lambda x: (x.shape, torch.float64), signals=1)
def _to_floats(x: Tensor) -> Tensor:
    floats = x.double()
    inexact = (floats >= 2.0**63) | (floats.long() != x)
    if inexact.any():
        raise OverflowError(f"The integer {int(x[inexact][0])} overflows float64's 53 bits.")
    return floats


def _rescale(factor: float, x: Tensor) -> Tensor:
    return factor * (x if x.is_floating_point() else x.double())


def _partwise(source: DirectSum, target: DirectSum, maps: list[Homomorphism], x: Tensor) -> Tensor:
    return target.join(*(f(part) for f, part in zip(maps, source.split(x), strict=True)))


def _why(source: Group, target: Group) -> str:
    n, m = modulus_of(source), modulus_of(target)
    if n and (m == 0 or isinstance(target, VectorSpace) or (m and math.gcd(n, m) == 1)):
        return (
            f"only the zero map is additive, since {n} times any element of {source} is zero, "
            f"and in {target} that holds for zero alone."
        )
    if isinstance(source, VectorSpace | Phases) and m is not None:
        return (
            f"only the zero map is additive, since every element of {source} can be divided by "
            f"any whole number, and in {target} only zero can. Rounding isn't additive."
        )
    if isinstance(source, Phases) and isinstance(target, VectorSpace):
        return f"two half turns add up to zero, and in {target} no two equal steps do."
    if n and m:
        return f"neither modulus divides the other. LinearMap can send 1 to {m // math.gcd(n, m)}."
    return "no one additive map stands out. Choose one with LinearMap or Homomorphism."
