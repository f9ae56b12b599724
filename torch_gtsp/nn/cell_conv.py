"""Message passing on all ranks of a complex at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear, silu
from torch.nn.parameter import is_lazy

from torch_gtsp._dispatch.tracing import is_traced, values_are_hidden
from torch_gtsp.errors import InputError, whole_number
from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.nn._aggregate import attend
from torch_gtsp.nn._lazy import LazyChannels, channel_count, new_parameter
from torch_gtsp.nn._ranks import check_floats, check_list, on_rank
from torch_gtsp.topology.complex import CellComplex, as_complex

Attention = dict[tuple[int, int], tuple[Tensor, Tensor]]


class CellConv(LazyChannels):
    r"""Each cell hears its boundary, its cofaces, and its upper neighbours through those cofaces.

    $$z_k = x_k W_k + |B_k|^\top x_{k-1} V_k + b_k, \qquad
    y_k = z_k + |B_{k+1}|\, \mathrm{SiLU}(z_{k+1})$$

    A coface's message is made from itself and its whole boundary, and so holds all that CIN
    (Bodnar et al. 2021) sends between the pairs of cells round it. No pair is listed: time and
    memory are linear in the incidences, even at a hub or a face with many sides. Where two ranks'
    results differ in width, a linear map follows the SiLU. Put a norm and an activation between
    layers. Unlike the filters it is unsigned by default, and it reads no cell weights.

    Args:
        in_channels: One number, or one for each rank. -1 takes it from the first input.
        out_channels: One number, or one for each rank.
        dim: The highest rank.
        signed: Use $B_k$ for $|B_k|$, tanh for SiLU, and a bias on the nodes only. The layer then
            commutes with flipping any cell above rank 0. Between layers, give those ranks an odd
            activation. Unsigned, it ignores orientation.
        attention: Replace each sum by a softmax-weighted mean, scored as in GATv2 (Brody et al.
            2022). Signed, the scores come from absolute values, which no flip changes.

    Examples:
        >>> X = CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)])
        >>> ys = CellConv(3, (8, 8, 4))([torch.randn(n, 3) for n in X.shape], X)
        >>> [list(y.shape) for y in ys]
        [[4, 8], [5, 8], [1, 4]]
    """

    def __init__(
        self,
        in_channels: int | Sequence[int],
        out_channels: int | Sequence[int],
        dim: int = 2,
        signed: bool = False,
        attention: bool = False,
        *,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.dim, self.signed, self.attention = whole_number(dim, "dim", 0), signed, attention
        given = [channel_count(n, "in_channels", 0) for n in self._each(in_channels, "in_channels")]
        self.out_channels = tuple(
            whole_number(n, "out_channels", 1) for n in self._each(out_channels, "out_channels")
        )
        for name, shape in self._shapes(given).items():
            self.register_parameter(name, new_parameter(*shape, device=device, dtype=dtype))
        self.finish_init()

    def _each(self, channels: Any, name: str) -> list[Any]:
        if not isinstance(channels, Sequence):
            return [channels] * (self.dim + 1)
        if len(channels) != self.dim + 1:
            raise InputError(
                f"{name} must be one number, or {self.dim + 1} for the ranks up to dim={self.dim}, "
                f"but is {channels!r}."
            )
        return list(channels)

    def _shapes(self, in_channels: Sequence[int]) -> dict[str, tuple[int, ...]]:
        """The parameters, each named for the rank that it writes to."""
        shapes: dict[str, tuple[int, ...]] = {}
        for k, out in enumerate(self.out_channels):
            shapes[f"weight_{k}"] = out, in_channels[k]
            if k == 0 or not self.signed:
                shapes[f"bias_{k}"] = (out,)
            if k > 0:
                shapes[f"boundary_weight_{k}"] = out, in_channels[k - 1]
            if k < self.dim and self.out_channels[k + 1] != out:
                shapes[f"coface_weight_{k}"] = out, self.out_channels[k + 1]
            if self.attention and k > 0:
                shapes[f"boundary_score_{k}"] = (out,)
            if self.attention and k < self.dim:
                shapes[f"coface_score_{k}"] = (out,)
        return shapes

    @property
    def in_channels(self) -> tuple[int, ...]:
        """The channels of each rank's input, or -1 while they are unknown."""
        weights = [getattr(self, f"weight_{k}") for k in range(self.dim + 1)]
        return tuple(-1 if is_lazy(weight) else weight.shape[1] for weight in weights)

    def materialize(self, xs: Sequence[Tensor], *_: Any, **__: Any) -> None:
        self._check_length(xs)
        given = [
            (x.shape[-1] if isinstance(x, Tensor) and x.dim() > 1 else 1) if count == -1 else count
            for count, x in zip(self.in_channels, xs, strict=True)
        ]
        for name, shape in self._shapes(given).items():
            if is_lazy(parameter := getattr(self, name)):
                parameter.materialize(shape)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw each map's coefficients uniformly, within one over the root of its inputs."""
        if self.has_uninitialized_params():
            return
        for name, parameter in self.named_parameters(recurse=False):
            bound = max(getattr(self, name.replace("bias", "weight")).shape[-1], 1) ** -0.5
            parameter.uniform_(-bound, bound)

    def forward(
        self,
        xs: Sequence[Tensor],
        X: CellComplex | Tensor,
        *,
        return_attention_weights: bool = False,
    ) -> Any:
        """The new signals, as a list with ``[..., cells, channels]`` for each rank.

        Args:
            xs: For each rank from the nodes up, ``[..., cells, channels]``, or ``[cells]`` for one
                channel. The leading axes broadcast.
            X: The complex, or a bare ``edge_index``.
            return_attention_weights: Return the list and a dictionary. For the ranks
                ``(sender, receiver)`` it has ``(index, weights)``: the sending and the receiving
                cells as ``[2, pairs]``, and ``[..., pairs]``, which add up to 1 for each receiver.
        """
        if return_attention_weights and not self.attention:
            raise InputError("This layer has no attention weights. Make it with attention=True.")
        self._check_length(xs)
        X = as_complex(X, xs[0], 0)
        xs = self._checked(xs, X)
        found: Attention = {}
        zs = [self._mapped(x, f"weight_{k}", f"bias_{k}") for k, x in enumerate(xs)]
        ys = list(zs)
        # Rank k - 1 is whole before rank k's messages come down to it.
        for k in range(1, self.dim + 1):
            B = X.incidence(k) if self.signed else X.incidence(k).abs()
            ys[k] = zs[k] = _added(self._from_boundary(B, xs[k - 1], zs[k], k, found), zs[k])
            ys[k - 1] = _added(self._from_cofaces(B, zs[k], zs[k - 1], k - 1, found), zs[k - 1])
        return (ys, found) if return_attention_weights else ys

    def _from_boundary(
        self, B: SparseMatrix, below: Tensor, own: Tensor, k: int, found: Attention
    ) -> Tensor:
        weight = f"boundary_weight_{k}"
        if self.attention:
            sent, vector = self._mapped(below, weight), getattr(self, f"boundary_score_{k}")
            heard, found[k - 1, k] = attend(B.T, sent, own, vector, self.signed)
            return heard
        # The two products commute, so the dense one goes where there are fewer cells.
        if not is_traced() and B.shape[1] < B.shape[0]:
            return self._mapped(B.T.multiply(below), weight)
        return B.T.multiply(self._mapped(below, weight))

    def _from_cofaces(
        self, B: SparseMatrix, above: Tensor, own: Tensor, k: int, found: Attention
    ) -> Tensor:
        sent = above.tanh() if self.signed else silu(above)
        if self.out_channels[k] != self.out_channels[k + 1]:
            sent = self._mapped(sent, f"coface_weight_{k}")
        if not self.attention:
            return B.multiply(sent)
        vector = getattr(self, f"coface_score_{k}")
        heard, found[k + 1, k] = attend(B, sent, own, vector, self.signed)
        return heard

    def _mapped(self, x: Tensor, weight: str, bias: str = "") -> Tensor:
        offset = getattr(self, bias, None)
        offset = None if offset is None else offset.to(x.dtype)
        return linear(x, getattr(self, weight).to(x.dtype), offset)

    def _check_length(self, xs: Sequence[Tensor]) -> None:
        check_list(xs)
        if len(xs) != self.dim + 1:
            raise InputError(
                f"xs has {len(xs)} ranks, but a layer with dim={self.dim} takes {self.dim + 1}."
            )

    def _checked(self, xs: Sequence[Tensor], X: CellComplex) -> list[Tensor]:
        xs = [on_rank(x, X, k, f"xs[{k}]") for k, x in enumerate(xs)]
        dtype = xs[0].dtype
        for k, x in enumerate(xs):
            check_floats(x, f"xs[{k}]")
            dtype, count = (
                torch.promote_types(dtype, x.dtype),
                getattr(self, f"weight_{k}").shape[1],
            )
            if x.shape[-1] != count:
                raise InputError(
                    f"xs[{k}] has {x.shape[-1]} channels, but the layer takes {count}."
                )
        return [x.to(dtype) for x in xs]

    def extra_repr(self) -> str:
        given, out = (
            n[0] if len(set(n)) == 1 else n for n in (self.in_channels, self.out_channels)
        )
        return f"{given}, {out}, dim={self.dim}, signed={self.signed}, attention={self.attention}"


def _added(fresh: Tensor, other: Tensor) -> Tensor:
    """The sum, in the memory of ``fresh`` where it fits. New memory costs more than the adding."""
    if values_are_hidden() or not fresh.dim() == other.dim() == 2 or fresh.dtype != other.dtype:
        return fresh + other
    return fresh.add_(other)
