"""Filters that are polynomials in the Hodge Laplacian."""

from __future__ import annotations

from typing import Literal

import torch
from torch import Tensor, nn

from torch_gtsp.errors import whole_number
from torch_gtsp.groups import Group, VectorSpace, as_group
from torch_gtsp.groups.integers import modulus_of
from torch_gtsp.linalg.eager import eager
from torch_gtsp.nn._polynomial import detour_sum, exact_sum, fixed_sum, plain_sum
from torch_gtsp.topology.complex import CellComplex, as_complex
from torch_gtsp.topology.shift import Half, detours, fixed_shift, laplacian_shift

_DETOUR_CELLS = 1000


class LaplacianPolynomial(nn.Module):
    """The filter ``sum_j L^j x W_j``, a polynomial in the Hodge Laplacian with learned matrices.

    It commutes with flipping the orientation of cells. A network of these layers does too, if it
    has no bias and only odd activations, such as ``tanh``.

    Args:
        in_channels: The size of the last axis of ``x``.
        out_channels: The size of the last axis of the result.
        degree: The highest power of ``L``, and so the number of hops.
        k: The dimension of the cells that carry the signal.
        basis: ``"monomial"``, or ``"chebyshev"`` for ``T_j(2 L - I)`` in place of ``L^j``.
        separate: Give the lower and the upper half of ``L`` their own coefficients.
        signed: ``False`` is for signals with no orientation, such as counts. ``L`` is then the
            graph Laplacian of the cells that share a face or a coface.
        normalize: Divide ``L`` by a bound on its spectrum, taken in each connected component.
            This is the default, except in ``Z`` and ``Z/n``.
        bias: Add a learned constant. The layer then depends on the cells' orientation.
        group: ``"R"`` has real coefficients, and filters real or complex signals. ``"C"`` has
            complex ones. ``"Z"`` and ``"Z/n"`` are exact and use no cell weights; their
            coefficients are integers to set by hand.

    Attributes:
        weight: ``[1 + degree, in_channels, out_channels]``. With ``separate`` there are
            ``1 + 2 * degree`` matrices: ``W_0``, the lower half's, then the upper half's.

    Examples:
        >>> X = CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)])
        >>> LaplacianPolynomial(3, 8, degree=2)(torch.ones(5, 3), X).shape
        torch.Size([5, 8])
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        degree: int,
        k: int = 1,
        *,
        basis: Literal["monomial", "chebyshev"] = "monomial",
        separate: bool = False,
        signed: bool = True,
        normalize: bool | None = None,
        bias: bool = False,
        group: Group | str = "R",
    ) -> None:
        super().__init__()
        self.in_channels = whole_number(in_channels, "in_channels", 1)
        self.out_channels = whole_number(out_channels, "out_channels", 1)
        self.degree, self.k = whole_number(degree, "degree", 0), whole_number(k, "k", 0)
        self.basis, self.separate, self.signed = basis, separate, signed
        self.group = as_group(group)
        self._exact = modulus_of(self.group) is not None
        self.normalize = not self._exact if normalize is None else normalize
        if not (self._exact or isinstance(self.group, VectorSpace)):
            raise ValueError(f"group must be a vector space, Z or Z/n, but is {self.group}.")
        if basis not in ("monomial", "chebyshev"):
            raise ValueError(f"basis must be 'monomial' or 'chebyshev', but is {basis!r}.")
        if self._exact and (self.normalize or basis == "chebyshev"):
            raise ValueError(f"{self.group} has no division: use plain monomials, not normalized.")
        if basis == "chebyshev" and not self.normalize:
            raise ValueError("Chebyshev polynomials need a bounded spectrum: leave normalize on.")

        dtype = torch.int64 if self._exact else torch.get_default_dtype()
        if self.group.dtype.is_complex:
            dtype = torch.promote_types(dtype, torch.complex64)

        def parameter(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.empty(shape, dtype=dtype), requires_grad=not self._exact)

        self.weight = parameter(1 + degree * (2 if separate else 1), in_channels, out_channels)
        self.bias = parameter(out_channels) if bias else None
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw new coefficients, of a size that keeps the signal's scale."""
        if self._exact:
            self.weight.copy_(self.group.sample(*self.weight.shape))
        else:
            # Powers of a normalized L shrink quickly, so that only the first few terms count.
            terms = len(self.weight) if self.basis == "chebyshev" else min(len(self.weight), 2)
            self.weight.normal_(std=(terms * self.in_channels) ** -0.5)
        if self.bias is not None:
            self.bias.zero_()

    @eager
    def forward(self, x: Tensor, X: CellComplex | Tensor) -> Tensor:
        """Filter ``[..., cells, in_channels]``, or ``[cells]`` if there is one channel."""
        X = as_complex(X, x, self.k)
        X.check_signal(x, self.k)
        channels = x.unsqueeze(1) if x.dim() == 1 else x
        if channels.shape[-1] != self.in_channels:
            raise ValueError(
                f"x has {channels.shape[-1]} channels, but the layer takes {self.in_channels}."
            )
        y = self._in_integers(channels, X) if self._exact else self._in_floats(channels, X)
        return y.squeeze(1) if x.dim() == 1 else y

    def _in_floats(self, x: Tensor, X: CellComplex) -> Tensor:
        if not (x.is_floating_point() or x.is_complex()):
            raise TypeError(
                f"x must be real or complex, but is {x.dtype}. Convert it with .float(), or make "
                "the layer exact with group='Z'."
            )
        # Half precision would lose the differences that L takes, so it is only for the result.
        least = torch.complex64 if self.weight.is_complex() else torch.float32
        dtype = torch.promote_types(x.dtype, least)
        cells, weight = x.to(dtype).movedim(-2, 0), self.weight.to(dtype)
        leading = cells.shape[:-1]
        cells = cells.reshape(len(cells), leading[1:].numel(), self.in_channels)
        with torch.autocast(x.device.type, enabled=False):
            y = self._sum(cells, weight, X)
        y = y.reshape(*leading, self.out_channels).movedim(0, -2).contiguous()
        y = y if self.bias is None else y + self.bias
        return y if y.is_complex() and not x.is_complex() else y.to(x.dtype)

    def _sum(self, x: Tensor, weight: Tensor, X: CellComplex) -> Tensor:
        k, chebyshev = self.k, self.basis == "chebyshev"
        span = (-2.0, 2.0) if chebyshev else (0.0, 1.0) if self.normalize else None
        halves: list[Half] = ["lower", "upper"] if self.separate else ["both"]
        options = [(X, k, half, self.signed, span) for half in halves]
        weights = [X.weights(j) for j in (k - 1, k, k + 1)]
        if torch.is_grad_enabled() and any(w is not None and w.requires_grad for w in weights):
            return plain_sum(x, weight, [laplacian_shift(*option) for option in options], chebyshev)
        # A detour takes longer to set up than one batch repays, and rounds worse at high degree.
        fewer = X.num_cells(k - 1) + X.num_cells(k + 1) < 0.75 * len(halves) * X.shape[k]
        lasting = X.shape[k] >= _DETOUR_CELLS and X.batch(k) is None
        if self.signed and fewer and lasting and 2 <= self.degree <= 10:
            return detour_sum(x, weight, detours(X, k, span), chebyshev, self.separate)
        return fixed_sum(x, weight, [fixed_shift(*option) for option in options], chebyshev)

    def _in_integers(self, x: Tensor, X: CellComplex) -> Tensor:
        lower, upper = X.incidence(self.k), X.incidence(self.k + 1).T
        shifts = [[lower], [upper]] if self.separate else [[lower, upper]]
        y = exact_sum(self.group.check(x), self.weight, shifts, self.signed, self.group)
        return y if self.bias is None else self.group.add(y, self.bias)

    def extra_repr(self) -> str:
        options = {
            "basis='chebyshev'": self.basis == "chebyshev",
            "separate=True": self.separate,
            "signed=False": not self.signed,
            "normalize=False": not (self.normalize or self._exact),
            "bias=True": self.bias is not None,
            f"group='{self.group}'": str(self.group) != "R",
        }
        sizes = f"{self.in_channels}, {self.out_channels}, degree={self.degree}, k={self.k}"
        return ", ".join([sizes, *(option for option, given in options.items() if given)])
