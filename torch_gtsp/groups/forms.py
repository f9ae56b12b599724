"""Polynomial differential forms on a simplex."""

from __future__ import annotations

import math
from itertools import combinations, combinations_with_replacement
from typing import Any

import torch
from torch import Tensor

from torch_gtsp.errors import whole_number
from torch_gtsp.groups.maps import LinearMap
from torch_gtsp.groups.vectors import VectorSpace


class PolynomialForms(VectorSpace):
    """k-forms with polynomial coefficients on the standard n-simplex, with the L2 norm.

    The simplex has the origin and the unit vectors as its corners. An element holds the Bernstein
    coefficients of each component ``dx_i ^ dx_j ^ ...`` in turn, in lexicographic order.

    Attributes:
        components: The axes ``(i, j, ...)`` of each component.

    Examples:
        >>> A = PolynomialForms(n=2, k=1, degree=1)
        >>> corners = torch.tensor([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
        >>> x_dy = A.fit(corners, torch.tensor([[0.0, 0.0], [0.0, 1.0], [0.0, 0.0]]))
        >>> A.d.target.integral(A.d(x_dy))
        tensor(0.5000)
    """

    def __init__(self, n: int, k: int, degree: int) -> None:
        self.n, self.k = whole_number(n, "n", 0), whole_number(k, "k", 0)
        self.degree = whole_number(degree, "degree", 0)
        if k > n:
            raise ValueError(f"k must be from 0 to {n} on a simplex of dimension {n}, but is {k}.")
        self.components = list(combinations(range(n), k))
        picks = combinations_with_replacement(range(n + 1), degree)
        self._powers = [tuple(map(pick.count, range(n + 1))) for pick in picks]
        self.shape = (len(self.components) * len(self._powers),)
        gram = [[_overlap(a, b) for b in self._powers] for a in self._powers]
        with torch.inference_mode(False):
            self._root = torch.linalg.cholesky(torch.tensor(gram, dtype=torch.float64))

    def whiten(self, a: Tensor) -> Tensor:
        white: Tensor = self._by_component(a) @ self._root.to(a)
        return white.flatten(-2)

    def evaluate(self, x: Tensor, points: Any) -> Tensor:
        """The components at ``[points, n]``, in the simplex or not: ``[..., points, parts]``."""
        return self._basis(points).to(x) @ self._by_component(self.check(x)).mT

    def fit(self, points: Any, values: Tensor) -> Tensor:
        """The least-squares fit to components ``[..., points, parts]`` at ``[points, n]``."""
        basis = self._basis(points)
        expected = [basis.shape[-2], len(self.components)]
        if list(values.shape[-2:]) != expected or not values.is_floating_point():
            raise ValueError(
                f"values must be floats that end in the shape {expected}, "
                f"but is {values.dtype} with {list(values.shape)}."
            )
        fitted: Tensor = torch.linalg.pinv(basis).to(values.device) @ values.double()
        return fitted.mT.flatten(-2).to(values.dtype)

    @property
    def d(self) -> LinearMap:
        """The exterior derivative, as a homomorphism into the (k+1)-forms."""
        if self.k == self.n:
            raise ValueError(f"d needs k < n, but there are no {self.k + 1}-forms in {self}.")
        target = PolynomialForms(self.n, self.k + 1, max(self.degree - 1, 0))
        sizes = (
            len(part) for space in (target, self) for part in (space.components, space._powers)
        )
        matrix = torch.zeros(*sizes, dtype=torch.float64)
        column = {powers: j for j, powers in enumerate(self._powers)}
        for out, axes in enumerate(target.components):
            for place, axis in enumerate(axes):
                source = self.components.index(axes[:place] + axes[place + 1 :])
                for row, powers in enumerate(target._powers if self.degree else []):
                    # Along an axis, its own corner's weight rises and the origin's falls.
                    for corner, sign in ((axis + 1, 1), (0, -1)):
                        raised = tuple(p + (i == corner) for i, p in enumerate(powers))
                        matrix[out, row, source, column[raised]] = sign * (-1) ** place
        return LinearMap(self, target, self.degree * matrix.reshape(*target.shape, *self.shape))

    def integral(self, x: Tensor) -> Tensor:
        """The integral of an n-form over the simplex."""
        if self.k != self.n:
            raise ValueError(
                f"Only {self.n}-forms have an integral over this simplex, but k is {self.k}. "
                "Use pullback to restrict the form to a face."
            )
        return self.check(x).mean(-1) / math.factorial(self.n)

    def pullback(self, x: Tensor, corners: Any) -> Tensor:
        """The form on other simplices, as an element of ``PolynomialForms(m, k, degree)``.

        ``corners`` is ``[..., m + 1, n]``: a face of this simplex, say, or the cells of a mesh.
        """
        corners = self._points(corners).to(x.device)
        target = PolynomialForms(corners.shape[-2] - 1, self.k, self.degree)
        lattice = torch.tensor(target._powers).to(corners)[:, 1:] / max(self.degree, 1)
        sides = corners[..., 1:, :] - corners[..., :1, :]
        values = self.evaluate(self.check(x).double(), corners[..., :1, :] + lattice @ sides)
        minors = [
            sides[..., list(rows), :][..., list(axes)].det()
            for axes in self.components
            for rows in target.components
        ]
        change = torch.stack(minors, dim=-1).unflatten(-1, (len(self.components), -1))
        return target.fit(lattice, values @ change).to(x.dtype)

    def _by_component(self, x: Tensor) -> Tensor:
        return x.reshape(*x.shape[:-1], len(self.components), len(self._powers))

    def _points(self, points: Any) -> Tensor:
        at = torch.as_tensor(points, dtype=torch.float64)
        if at.dim() < 2 or at.shape[-1] != self.n:
            raise ValueError(f"Expected [..., points, {self.n}], but got {list(at.shape)}.")
        return at

    def _basis(self, points: Any) -> Tensor:
        at = self._points(points)
        weights = torch.cat([1 - at.sum(-1, keepdim=True), at], dim=-1)
        products = (weights.unsqueeze(-2) ** at.new_tensor(self._powers)).prod(-1)
        return products * at.new_tensor([_multinomial(powers) for powers in self._powers])

    def __repr__(self) -> str:
        return f"PolynomialForms({self.n}, {self.k}, {self.degree})"


def _multinomial(powers: tuple[int, ...]) -> int:
    return math.factorial(sum(powers)) // math.prod(map(math.factorial, powers))


def _overlap(a: tuple[int, ...], b: tuple[int, ...]) -> float:
    """The integral of the product of two Bernstein polynomials, by Dirichlet's formula."""
    both = math.prod(math.factorial(i + j) for i, j in zip(a, b, strict=True))
    return _multinomial(a) * _multinomial(b) * both / math.factorial(2 * sum(a) + len(a) - 1)
