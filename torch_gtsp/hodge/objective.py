"""An objective under assembly: norms of signals in a group, as terms of a convex problem."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_gtsp._dispatch.tracing import is_hidden, values_are_hidden
from torch_gtsp.groups import Group, IntegersMod, Phases, VectorSpace
from torch_gtsp.linalg.convex.affine import Affine
from torch_gtsp.linalg.convex.problem import ConvexProblem
from torch_gtsp.linalg.convex.terms import NormTerm
from torch_gtsp.linalg.sparse import reciprocal
from torch_gtsp.topology.complex import CellComplex


class Encoding:
    """How signals of one shape and type map to the real ``[..., cells, channels]`` of a solver."""

    def __init__(self, like: Tensor, group: Group, dtype: torch.dtype = torch.float64) -> None:
        self.group, self.dtype = group, dtype
        self.flat, self.complex = like.dim() == 1, like.is_complex()
        self.element = () if self.flat else like.shape[-1:]
        self.channels = math.prod(self.element) * (1 + self.complex)
        self.width = math.prod(group.shape) * (1 + self.complex)

    def table(self, x: Tensor) -> Tensor:
        """A signal as a table, with real and imaginary parts side by side."""
        x = x.unsqueeze(-1) if self.flat else x
        if self.complex:
            x = torch.stack([x.real, x.imag if x.is_complex() else torch.zeros_like(x)], -1)
            x = x.flatten(-2)
        return x.to(self.dtype)

    def signal(self, table: Tensor) -> Tensor:
        """The signal that a table stands for."""
        x = torch.complex(table[..., ::2], table[..., 1::2]) if self.complex else table
        return x.squeeze(-1) if self.flat else x


class Objective:
    """Adds the norms of signals on a complex to a problem.

    Attributes:
        around: Values of the variables. A phase that depends on them is measured from the whole
            turn that is nearest there, which bounds its norm from above by a convex function.
    """

    around: Tensor | None = None

    def __init__(
        self, X: CellComplex, k: int, encoding: Encoding, problem: ConvexProblem | None = None
    ) -> None:
        self.X, self.k, self.encoding, self.group = X, k, encoding, encoding.group
        self.problem = problem or ConvexProblem(X.device)

    def variable(self, k: int, *, smallest: bool = False) -> Affine:
        """An unknown signal on the k-cells."""
        return self.problem.variable(self.X.num_cells(k), self.encoding.channels, smallest=smallest)

    def adjoint(self, k: int, y: Affine) -> Affine:
        """``B_k* y``, which outside a vector space is the plain transpose."""
        transpose = self.X.incidence(k).T
        if not isinstance(self.group, VectorSpace):
            return y.mapped(transpose)
        lifted = y.scaled(self.X.metric(k - 1)).mapped(transpose)
        return lifted.scaled(reciprocal(self.X.metric(k)))

    def sizes(self, x: Affine) -> Affine:
        """A table whose elements have the Euclidean lengths that the group gives ``x``'s."""
        if isinstance(self.group, IntegersMod):
            norm = self.group.norm
            return Affine(lambda u: norm(x.at(u).round().long()).double(), None, x.shape)
        if isinstance(group := self.group, Phases):
            if x.matrix is None:
                return Affine(lambda u: group.nearest(x.at(u)), None, x.shape)
            if self.around is not None:
                now = x.at(self.around).detach()
                return x - (now - group.nearest(now))
        root = self.root()
        return x if root is None else x.mixed(root)

    def root(self) -> Tensor | None:
        """The matrix after which an element's norm is Euclidean, unless it is so already."""
        if not (isinstance(self.group, VectorSpace) and self.group.shape):
            return None
        identity = torch.eye(self.group.shape[0], dtype=torch.float64, device=self.X.device)
        root = self.group.whiten(identity).T
        return None if not values_are_hidden() and torch.equal(root, identity) else root

    def penalize(
        self,
        x: Affine,
        k: int,
        strength: Tensor | float,
        p: float,
        powered: bool,
        *,
        cells: Tensor | None = None,
        width: int | None = None,
    ) -> None:
        """Add ``strength`` times the weighted p-norm of a signal on the k-cells.

        Args:
            cells: The cell whose weight each row takes, if the rows are not the cells.
            width: Take each so many channels as one Euclidean element, whatever the group.
        """
        weights, members = self.X.weights(k), self.X.batch(k)
        if cells is not None:
            weights, members = (None if t is None else t[cells] for t in (weights, members))
        if width is None or not isinstance(self.group, VectorSpace):
            x, width = self.sizes(x), width or self.encoding.width
        term = NormTerm(x.scaled(weights), strength, p, powered, width, members, self.X.num_members)
        self.problem.add(term)


def check_strength(strength: Tensor | float, name: str, *, infinite: bool = False) -> None:
    """Raise unless ``strength`` is one number, at least zero."""
    if isinstance(strength, Tensor) and (strength.dim() or strength.is_complex()):
        raise ValueError(
            f"{name} must be one real number, but is {strength.dtype} of shape "
            f"{list(strength.shape)}. To weigh cells, use with_weights on the complex."
        )
    if not is_hidden(strength) and not (strength >= 0 and (infinite or strength < math.inf)):
        finite = "" if infinite else "finite and "
        hint = ""
        if isinstance(strength, Tensor) and strength.requires_grad:
            hint = " To keep a learned one positive, parametrize it with torch.nn.Softplus."
        raise ValueError(
            f"{name} must be {finite}at least 0, but is {torch.as_tensor(strength).item():g}.{hint}"
        )


def matters(strength: Tensor | float) -> bool:
    """Whether a term with this strength affects a result or a gradient."""
    learned = isinstance(strength, Tensor) and strength.requires_grad
    return learned or is_hidden(strength) or bool(strength != 0)


def check_vector_space(group: Group, user: str, *, also: str = "") -> None:
    """Raise unless the group is a real or complex vector space."""
    if not isinstance(group, VectorSpace):
        raise ValueError(
            f"{user} works over {also}R, C, their powers and function spaces, but the group is "
            f"{group}. It follows slopes, which a discrete group, or part of a sum, doesn't have."
        )
