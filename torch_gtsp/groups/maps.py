"""Homomorphisms between groups."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_gtsp._dispatch.operators import operator
from torch_gtsp.groups.base import Group
from torch_gtsp.groups.integers import IntegersMod, modulus_of
from torch_gtsp.groups.sums import DirectSum, as_group
from torch_gtsp.groups.vectors import VectorSpace
from torch_gtsp.linalg.sparse import SparseMatrix


class Homomorphism:
    """An additive map between groups. Call it on elements or signals; ``g @ f`` does f, then g.

    Args:
        source: The group it takes.
        target: The group it gives.
        function: Maps a tensor of elements to their images.
        check: Try the function on random elements, and refuse it if it isn't additive.

    Examples:
        >>> double = Homomorphism("Z/2", "Z/4", lambda a: 2 * a)
        >>> double(torch.tensor([0, 1]))
        tensor([0, 2])
    """

    def __init__(
        self,
        source: Group | str,
        target: Group | str,
        function: Callable[[Tensor], Tensor],
        *,
        check: bool = True,
    ) -> None:
        self.source, self.target, self._function = as_group(source), as_group(target), function
        if check:
            self._check_additive()

    def __call__(self, x: Tensor) -> Tensor:
        return self.target.check(self._function(self.source.check(x)), "the image")

    def __matmul__(self, first: Homomorphism) -> Homomorphism:
        if not isinstance(first, Homomorphism):
            return NotImplemented
        if first.target != self.source:
            raise ValueError(
                f"The second map takes {self.source}, but the first gives {first.target}."
            )
        return Homomorphism(first.source, self.target, partial(_chain, first, self), check=False)

    def _check_additive(self) -> None:
        source, target = self.source, self.target
        a, b = source.sample(2, 64, generator=torch.Generator().manual_seed(0))
        # Opposites find the wrap of a large modulus, and constants added to a linear map.
        a, b = torch.cat([a, a]), torch.cat([b, source.negate(a)])
        whole, pieces = self(source.add(a, b)), target.add(self(a), self(b))
        if not target.equal(whole, pieces):
            at = next(i for i in range(len(a)) if not target.equal(whole[i], pieces[i]))
            raise ValueError(
                f"The map from {source} to {target} isn't additive: for a = {a[at].tolist()} and "
                f"b = {b[at].tolist()}, f(a + b) is {whole[at].tolist()}, "
                f"but f(a) + f(b) is {pieces[at].tolist()}."
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.source} -> {self.target})"


class LinearMap(Homomorphism):
    """The homomorphism with a matrix, ``[target's numbers, source's numbers]``.

    The groups are vector spaces, or ``Z``, ``Z/n`` and their sums, where the map is exact. Between
    scalar groups the matrix may be one number. Gradients reach a matrix of floats.

    Examples:
        >>> LinearMap("Z^2", "Z/5", [[1, 2]])(torch.tensor([[1, 1], [0, 4]]))
        tensor([3, 3])
    """

    def __init__(self, source: Group | str, target: Group | str, matrix: Any) -> None:
        import numpy as np

        super().__init__(source, target, self._apply, check=False)
        # NumPy reads Python floats as float64, where torch would round them.
        given = matrix if isinstance(matrix, Tensor) else torch.tensor(np.asarray(matrix))
        self.matrix = given.reshape(1, 1) if given.dim() == 0 else given
        shape = [(*group.shape, 1)[0] for group in (self.target, self.source)]
        if list(self.matrix.shape) != shape:
            raise ValueError(
                f"A map from {self.source} to {self.target} needs a matrix of shape {shape}, "
                f"but got {list(self.matrix.shape)}."
            )
        self._orders, self._moduli = _cyclic_orders(self.source), _cyclic_orders(self.target)
        if self._moduli is None:
            self._check_real()
        else:
            self._check_whole(self._moduli)

    def _check_real(self) -> None:
        source, target = self.source, self.target
        if not isinstance(target, VectorSpace):
            raise TypeError(f"A matrix can't give elements of {target}. Use Homomorphism.")
        if not isinstance(source, VectorSpace):
            if self._orders is None:
                raise TypeError(f"A matrix can't act on {source}. Use Homomorphism.")
            self._check_relations(self._orders, [0] * len(self.matrix))
        if not target.dtype.is_complex and (source.dtype.is_complex or self.matrix.is_complex()):
            raise TypeError(f"The image is complex, but {target} is real. Use Homomorphism.")

    def _check_whole(self, moduli: list[int]) -> None:
        if self._orders is None:
            raise ValueError(
                f"No matrix is additive from {self.source} to {self.target}: the image of a / n "
                "would have to be an n-th of the image of a, for every n."
            )
        self.matrix = as_group("Z").check(self.matrix, "the matrix")
        self._check_relations(self._orders, moduli)

    def _check_relations(self, orders: list[int], moduli: list[int]) -> None:
        for modulus, row in zip(moduli, self.matrix.tolist(), strict=True):
            for order, entry in zip(orders, row, strict=True):
                if order * entry % modulus if modulus else order * entry:
                    raise ValueError(
                        f"The map from {self.source} to {self.target} isn't additive: {order} "
                        f"times 1 is zero in Z/{order}, but {order} times its image {entry} isn't."
                    )

    def _apply(self, x: Tensor) -> Tensor:
        x = x if self.source.shape else x.unsqueeze(-1)
        if self._moduli is None:
            x = x.double() if x.dtype == torch.int64 else x
            x = x.to(torch.promote_types(x.dtype, torch.complex64)) if self._complex else x
            y = x @ self.matrix.to(x).T
        else:
            y = _exact_map(x, self.matrix.to(x.device), self._moduli)
        return y if self.target.shape else y.squeeze(-1)

    @property
    def _complex(self) -> bool:
        return self.target.dtype.is_complex

    # A stored method would keep the map from loading with weights_only=True.
    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_function"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _function=self._apply)


def _cyclic_orders(group: Group) -> list[int] | None:
    """For ``Z``, ``Z/n`` and their sums: the modulus of each number, with zero for ``Z``."""
    if not isinstance(group, DirectSum):
        modulus = modulus_of(group)
        return None if modulus is None else [modulus]
    orders: list[int] = []
    for part in group.parts:
        if (more := _cyclic_orders(part)) is None:
            return None
        orders += more
    return orders


@operator(
    "exact_linear_map", lambda x, matrix, _: ((*x.shape[:-1], len(matrix)), torch.int64), signals=1
)
def _exact_map(x: Tensor, matrix: Tensor, moduli: Sequence[int]) -> Tensor:
    return torch.cat([_dot(row, x, n) for n, row in zip(moduli, matrix, strict=True)], dim=-1)


def _dot(row: Tensor, x: Tensor, modulus: int) -> Tensor:
    group = IntegersMod(modulus) if modulus else as_group("Z")
    return group.combine(SparseMatrix.convert(row[None]), group.check(x).unsqueeze(-1))[..., 0]


def _chain(first: Homomorphism, second: Homomorphism, x: Tensor) -> Tensor:
    return second(first(x))
