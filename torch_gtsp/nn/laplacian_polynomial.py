"""Filters that are polynomials in the Hodge Laplacian."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torch_gtsp._dispatch.operators import operator
from torch_gtsp._dispatch.tracing import is_traced
from torch_gtsp.errors import whole_number
from torch_gtsp.groups import Group, Integers, IntegersMod, Phases, VectorSpace, as_group
from torch_gtsp.groups.integers import modulus_of
from torch_gtsp.nn._lazy import LazyChannels, channel_count, new_parameter, parameter_dtype
from torch_gtsp.nn._polynomial import Options, exact_sum, float_sum, without_autocast
from torch_gtsp.nn._samples import sample_shape, sample_weights
from torch_gtsp.topology.builders import repeated
from torch_gtsp.topology.complex import CellComplex, as_complex, as_operand
from torch_gtsp.topology.eigenvalue import with_exact_bounds


class LaplacianPolynomial(LazyChannels):
    """The filter ``sum_j L^j x W_j``, a polynomial in the Hodge Laplacian with learned matrices.

    It commutes with flipping the orientation of cells. A network of these layers does too, if it
    has no bias and only odd activations, such as ``tanh``.

    Args:
        in_channels: The size of the last axis of ``x``, or -1 to take it from the first input.
        out_channels: The size of the last axis of the result.
        degree: The highest power of ``L``, and so the number of hops.
        k: The dimension of the cells that carry the signal.
        basis: ``"monomial"``, or ``"chebyshev"`` for ``T_j(2 L - I)`` in place of ``L^j``.
        separate: Give the lower and the upper half of ``L`` their own coefficients.
        signed: ``False`` is for signals with no orientation, such as counts. ``L`` is then the
            graph Laplacian of the cells that share a face or a coface.
        normalize: Divide ``L`` by a bound on its spectrum, taken in each connected component.
            This is the default, except in ``Z``, ``Z/n`` and ``R/Z``. ``"exact"`` divides by
            the top eigenvalue itself, which is found on the CPU for each new complex or weight.
        bias: Add a learned constant. The layer then depends on the cells' orientation.
        group: ``"R"`` has real coefficients, and filters real or complex signals. ``"C"`` has
            complex ones. ``"Z"``, ``"Z/n"`` and ``"R/Z"`` use no cell weights, and their
            coefficients are integers to set by hand: no others act on them.
        device: Where the parameters are made.
        dtype: Their precision, by default torch's. Results have the signal's.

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
        normalize: bool | Literal["exact"] | None = None,
        bias: bool = False,
        group: Group | str = "R",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.in_channels = channel_count(in_channels, "in_channels")
        self.out_channels = whole_number(out_channels, "out_channels", 1)
        self.degree, self.k = whole_number(degree, "degree", 0), whole_number(k, "k", 0)
        self.basis, self.separate, self.signed = basis, separate, signed
        self.group = as_group(group)
        self._exact = modulus_of(self.group) is not None or isinstance(self.group, Phases)
        self.normalize = not self._exact if normalize is None else normalize
        if not (self._exact or isinstance(self.group, VectorSpace)):
            raise ValueError(
                f"group must be a vector space, Z, Z/n or R/Z, but is {self.group}. Coefficients "
                "mix channels, and mixing the parts of a direct sum need not be additive. Give "
                "each part a layer of its own."
            )
        if self.normalize not in (True, False, "exact"):
            raise ValueError(f"normalize must be True, False or 'exact', but is {normalize!r}.")
        if basis not in ("monomial", "chebyshev"):
            raise ValueError(f"basis must be 'monomial' or 'chebyshev', but is {basis!r}.")
        if self._exact and (self.normalize or basis == "chebyshev"):
            raise ValueError(f"{self.group} has no division: use plain monomials, not normalized.")
        if basis == "chebyshev" and not self.normalize:
            raise ValueError("Chebyshev polynomials need a bounded spectrum: leave normalize on.")

        dtype = parameter_dtype(self.group, dtype)
        coefficients = torch.int64 if self._exact else dtype
        self.weight = new_parameter(*self._weight_shape(), device=device, dtype=coefficients)
        self.bias = new_parameter(self.out_channels, device=device, dtype=dtype) if bias else None
        self.finish_init()

    def _weight_shape(self) -> tuple[int, int, int]:
        return 1 + self.degree * (2 if self.separate else 1), self.in_channels, self.out_channels

    def materialize(self, x: Tensor, *args: Any, **kwargs: Any) -> None:
        self.in_channels = 1 if x.dim() == 1 else int(x.shape[-1])
        self.weight.materialize(self._weight_shape())  # type: ignore[attr-defined]

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        if self.in_channels == -1 and not self.has_uninitialized_params():
            self.in_channels = self.weight.shape[1]

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw new coefficients, of a size that keeps the signal's scale."""
        if self.has_uninitialized_params():
            return
        if self._exact:
            whole = Integers() if isinstance(self.group, Phases) else self.group
            self.weight.copy_(whole.sample(*self.weight.shape))
        else:
            # Powers of a normalized L shrink quickly, so that only the first few terms count.
            terms = len(self.weight) if self.basis == "chebyshev" else min(len(self.weight), 2)
            self.weight.normal_(std=(terms * self.in_channels) ** -0.5)
        if self.bias is not None:
            self.bias.zero_()

    def forward(
        self, x: Tensor, X: CellComplex | Tensor, edge_weight: Tensor | None = None
    ) -> Tensor:
        """Filter ``[..., cells, in_channels]``, or ``[cells]`` if there is one channel.

        ``edge_weight`` weighs the edges, as ``X.with_weights(1, edge_weight)`` does: it is
        ``conductance.rsqrt()``, and not PyG's ``edge_weight``. With ``[..., edges]``, each sample
        has its own.
        """
        X = as_operand(X, x, self.k)
        if self.in_channels == -1:  # forward was called directly, past the hook
            self.initialize_parameters(x)
        channels = x.unsqueeze(1) if x.dim() == 1 else x
        if channels.shape[-1] != self.in_channels:
            raise ValueError(
                f"x has {channels.shape[-1]} channels, but the layer takes {self.in_channels}."
            )
        options = self.k, self.basis == "chebyshev", self.separate, self.signed, self.normalize
        if self._exact:
            y = self._in_integers(channels, X, options)
        else:
            y = self._in_floats(channels, X, edge_weight, options)
        return y.squeeze(1) if x.dim() == 1 and y.dim() == 2 else y

    def _in_floats(
        self, x: Tensor, X: CellComplex | Tensor, edge_weight: Tensor | None, options: Any
    ) -> Tensor:
        if not (x.is_floating_point() or x.is_complex()):
            raise TypeError(
                f"x must be real or complex, but is {x.dtype}. Convert it with .float(), or make "
                "the layer exact with group='Z'."
            )
        # Half precision would lose the differences that L takes, so it is only for the result.
        least = torch.complex64 if self.weight.is_complex() else torch.float32
        dtype = torch.promote_types(x.dtype, least)
        if isinstance(edge_weight, Tensor) and edge_weight.dim() > 1:
            x = x.expand(*sample_shape(x, edge_weight), -1, -1)
        # torch.func follows the products one by one, and so maps over coefficients with no loop.
        apply = _float_operator if is_traced() else _filter_floats
        y = apply(x.to(dtype), self.weight.to(dtype), X, edge_weight, options)
        y = y if self.bias is None else y + self.bias.to(dtype)
        return y if y.is_complex() and not x.is_complex() else y.to(x.dtype)

    def _in_integers(self, x: Tensor, X: CellComplex | Tensor, options: Any) -> Tensor:
        modulus = self.group.period if isinstance(self.group, Phases) else modulus_of(self.group)
        return _filter_integers(self.group.check(x), self.weight, self.bias, X, modulus, options)

    def extra_repr(self) -> str:
        options = {
            "basis='chebyshev'": self.basis == "chebyshev",
            "separate=True": self.separate,
            "signed=False": not self.signed,
            "normalize=False": not (self.normalize or self._exact),
            "normalize='exact'": self.normalize == "exact",
            "bias=True": self.bias is not None,
            f"group='{self.group}'": str(self.group) != "R",
        }
        sizes = f"{self.in_channels}, {self.out_channels}, degree={self.degree}, k={self.k}"
        return ", ".join([sizes, *(option for option, given in options.items() if given)])


def _filter_floats(
    x: Tensor,
    weight: Tensor,
    X: CellComplex | Tensor,
    edge_weight: Tensor | None,
    options: Sequence[Any],
    only_gradients: bool = False,
) -> Tensor:
    chosen = Options(*options)
    if isinstance(edge_weight, Tensor) and edge_weight.dim() > 1:
        X = as_complex(X, x, chosen.k)
        X.check_signal(x, chosen.k)
        samples = x.shape[:-2]
        w = sample_weights(edge_weight, X).expand(*samples, -1)
        y = _filter_floats(
            x.flatten(0, -2), weight, repeated(X, samples.numel()), w.flatten(), options
        )
        return y.view(*x.shape[:-1], weight.shape[2])
    X = as_complex(X, x, chosen.k, edge_weight=edge_weight)
    X.check_signal(x, chosen.k)
    X = with_exact_bounds(X) if chosen.normalize == "exact" else X
    leading = x.shape[-2], *x.shape[:-2]
    cells = x.movedim(-2, 0).reshape(leading[0], x.shape[:-2].numel(), x.shape[-1])
    with without_autocast(x):
        y = float_sum(cells, weight, X, chosen, only_gradients=only_gradients)
    return y.reshape(*leading, weight.shape[2]).movedim(0, -2).contiguous()


def _float_gradients(
    grads: Sequence[Tensor], places: Sequence[int], x: Tensor, weight: Tensor, *rest: Any
) -> Sequence[Tensor] | None:
    """With constant cell weights, the backward pass needs none of the forward one's results."""
    if max(places) > 1:
        return None
    with torch.enable_grad():
        inputs = [t.detach().requires_grad_(i in places) for i, t in enumerate((x, weight))]
        y = _filter_floats(inputs[0], inputs[1], rest[0], rest[1], rest[2], only_gradients=True)
        return torch.autograd.grad(y, [inputs[i] for i in places], grads)


def _result(x: Tensor, weight: Tensor, *rest: Any) -> tuple[Sequence[int], torch.dtype]:
    return (*x.shape[:-1], weight.shape[2]), x.dtype


_float_operator = operator("laplacian_polynomial", _result, gradients=_float_gradients)(
    _filter_floats
)


@operator("exact_laplacian_polynomial", _result, signals=1)
def _filter_integers(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    X: CellComplex | Tensor,
    modulus: int | float | None,
    options: Sequence[Any],
) -> Tensor:
    k, _, separate, signed, _ = options
    X = as_complex(X, x, k)
    group: Group = (
        Phases(modulus)
        if isinstance(modulus, float)
        else IntegersMod(modulus)
        if modulus
        else Integers()
    )
    X.check_signal(x, k)
    lower, upper = X.incidence(k), X.incidence(k + 1).T
    shifts = [[lower], [upper]] if separate else [[lower, upper]]
    y = exact_sum(x.to(group.dtype), weight, shifts, signed, group)
    return group.check((y if bias is None else group.add(y, bias)).to(x.dtype))
