"""Message passing between signed features, such as flows, and unsigned ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear, silu

from torch_gtsp.errors import InputError, InputTypeError, whole_number
from torch_gtsp.nn._lazy import LazyChannels, channel_count, new_parameter
from torch_gtsp.topology.complex import CellComplex, as_complex, cell_name


class HodgeConv(LazyChannels):
    r"""One round of messages among signed features ``x`` and unsigned features ``h``.

    Flipping an edge negates its row of ``x``, in the input and in the result, and changes nothing
    else. Only an edge that is marked as directed ($\delta = 1$) can tell which way it points:

    $$o = [x,\ \delta h,\ \delta], \quad e = [h,\ |x|,\ \delta x,\ \delta], \quad
    u = \mathrm{SiLU}\big(W_u [B_k o / n,\ |B_k| e / n,\ \log n]\big)$$

    $$(a, a') = W_o [o,\ B_k^\top u,\ B_{k+1} B_{k+1}^\top x / m], \quad
    (b, b') = W_e [e,\ |B_k|^\top u / 2,\ \delta B_k^\top u]$$

    The result is $(2 a\, \sigma(b),\ b' + |a'|)$. Here $n$ is a node's degree, and $m$ counts the
    sides of an edge's faces. $W_u$ and $W_e$ have biases. The weights of the k-cells, squared,
    weigh the means at the nodes. Between layers, give ``x`` an odd activation, such as ``tanh``.

    Args:
        in_channels: The channels of ``x`` and of ``h``. Either may be 0, or -1 to take it from the
            first input.
        out_channels: Those of the two results. Either may be 0.
        k: The dimension of the cells that carry the features.

    Examples:
        >>> X = CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)])
        >>> flow, state = HodgeConv((0, 3), (1, 8))(None, torch.rand(5, 3), X)
        >>> flow.shape, state.shape
        (torch.Size([5, 1]), torch.Size([5, 8]))
    """

    def __init__(
        self,
        in_channels: Sequence[int],
        out_channels: Sequence[int],
        k: int = 1,
        *,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        given, wanted = _pair(in_channels, "in_channels"), _pair(out_channels, "out_channels")
        self.in_channels = tuple(channel_count(n, "in_channels", 0) for n in given)
        self.out_channels = tuple(whole_number(n, "out_channels", 0) for n in wanted)
        self.k = whole_number(k, "k", 0)
        shapes = [(-1,)] * 3 if -1 in self.in_channels else self._shapes()
        self.node_weight, self.signed_weight, self.unsigned_weight = (
            new_parameter(*shape, device=device, dtype=dtype) for shape in shapes
        )
        self.node_bias = new_parameter(max(self.out_channels), device=device, dtype=dtype)
        self.unsigned_bias = new_parameter(sum(self.out_channels), device=device, dtype=dtype)
        self.finish_init()

    def _shapes(self) -> list[tuple[int, int]]:
        signed, unsigned = self.in_channels
        odd, even = signed + unsigned + 1, 2 * signed + unsigned + 1
        hidden, out = max(self.out_channels), sum(self.out_channels)
        return [(hidden, odd + even + 1), (out, odd + hidden + signed), (out, even + 2 * hidden)]

    def materialize(self, x: Tensor | None, h: Tensor | None, *_: Any, **__: Any) -> None:
        self.in_channels = tuple(
            _channels(given) if count == -1 else count
            for count, given in zip(self.in_channels, (x, h), strict=True)
        )
        weights: list[Any] = [self.node_weight, self.signed_weight, self.unsigned_weight]
        for weight, shape in zip(weights, self._shapes(), strict=True):
            weight.materialize(shape)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw each map's coefficients uniformly, within one over the root of its inputs."""
        if self.has_uninitialized_params():
            return
        for weight, *others in (
            (self.node_weight, self.node_bias),
            (self.signed_weight,),
            (self.unsigned_weight, self.unsigned_bias),
        ):
            for parameter in (weight, *others):
                parameter.uniform_(-(weight.shape[1] ** -0.5), weight.shape[1] ** -0.5)

    def forward(
        self,
        x: Tensor | None,
        h: Tensor | None,
        X: CellComplex | Tensor,
        directed: Tensor | None = None,
        *,
        edge_weight: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The new signed and unsigned features, each ``[..., cells, channels]``.

        Args:
            x: ``[..., cells, channels]``, ``[cells]`` for one channel, or ``None`` for none.
            h: Likewise. The leading axes of the two broadcast.
            X: The complex, or a bare ``edge_index``.
            directed: ``[cells]``, true where the orientation means something, as on a diode.
            edge_weight: Weights for the edges, as from ``X.with_weights(1, edge_weight)``.
        """
        X = as_complex(X, h if x is None else x, self.k, edge_weight=edge_weight)
        x, h = self._checked(x, h, X)
        one_way = self._one_way(directed, x)
        marks = one_way.expand(*x.shape[:-1], 1)
        odd = torch.cat([x, one_way * h, marks], -1)
        even = torch.cat([h, x.abs(), one_way * x, marks], -1)
        lower = X.incidence(self.k)
        nodes = self._at_nodes(odd, even, X)
        across, around = lower.T.multiply(nodes), lower.abs().T.multiply(nodes) / 2
        odd = torch.cat([odd, across, _circling(x, X, self.k)], -1)
        even = torch.cat([even, around, one_way * across], -1)
        odd = linear(odd, self.signed_weight.to(x.dtype))
        even = linear(even, self.unsigned_weight.to(x.dtype), self.unsigned_bias.to(x.dtype))
        (flow, size), (gate, state) = (y.split(list(self.out_channels), -1) for y in (odd, even))
        return 2 * flow * gate.sigmoid(), state + size.abs()

    def _at_nodes(self, odd: Tensor, even: Tensor, X: CellComplex) -> Tensor:
        lower, metric = X.incidence(self.k), X.metric(self.k, odd.dtype)
        shares = odd.new_ones(odd.shape[-2], 1) if metric is None else metric[:, None]
        if metric is not None:
            odd, even = odd * shares, even * shares
        degree = lower.abs().multiply(shares)
        degree = torch.where(degree > 0, degree, 1)
        means = torch.cat([lower.multiply(odd), lower.abs().multiply(even)], -1) / degree
        inputs = torch.cat([means, degree.log().expand(*means.shape[:-1], 1)], -1)
        return silu(linear(inputs, self.node_weight.to(odd.dtype), self.node_bias.to(odd.dtype)))

    def _checked(self, x: Tensor | None, h: Tensor | None, X: CellComplex) -> tuple[Tensor, Tensor]:
        """Both features, with the same leading axes and type."""
        tables = []
        for name, given, count in (("x", x, self.in_channels[0]), ("h", h, self.in_channels[1])):
            if given is not None:
                X.check_signal(given, self.k, name)
                if not given.is_floating_point():
                    raise InputTypeError(f"{name} must be of a float type, but is {given.dtype}.")
                tables.append(given.unsqueeze(1) if given.dim() == 1 else given)
            if count not in (-1, _channels(given)):  # -1 stays after loading a lazy layer's state
                raise InputError(
                    f"{name} has {_channels(given)} channels, but the layer takes {count}."
                )
        if not tables:
            raise InputError("Expected x or h, but both are None.")
        x = tables[0][..., :0] if x is None else tables[0]
        h = tables[-1][..., :0] if h is None else tables[-1]
        if x.shape[:-1] != h.shape[:-1]:
            leading = torch.broadcast_shapes(x.shape[:-1], h.shape[:-1])
            x, h = x.expand(*leading, -1), h.expand(*leading, -1)
        dtype = torch.promote_types(x.dtype, h.dtype)
        return x.to(dtype), h.to(dtype)

    def _one_way(self, directed: Tensor | None, x: Tensor) -> Tensor:
        if directed is None:
            return x.new_zeros(x.shape[-2], 1)
        if not isinstance(directed, Tensor) or directed.shape != x.shape[-2:-1]:
            came = list(directed.shape) if isinstance(directed, Tensor) else type(directed).__name__
            raise InputError(
                f"directed must be a tensor with one truth value for each of the {x.shape[-2]} "
                f"{cell_name(self.k)}, but is {came}."
            )
        return directed.to(x.dtype).unsqueeze(1)

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.out_channels}, k={self.k}"


def _circling(x: Tensor, X: CellComplex, k: int) -> Tensor:
    """The mean flow along the faces of each edge, in that edge's direction."""
    if X.dim <= k:
        return torch.zeros_like(x)
    upper = X.incidence(k + 1)
    sides = upper.abs().multiply(upper.abs().T.multiply(x.new_ones(x.shape[-2], 1)))
    return upper.multiply(upper.T.multiply(x)) / sides.clamp_min(1)


def _channels(features: Tensor | None) -> int:
    return 0 if features is None else 1 if features.dim() == 1 else features.shape[-1]


def _pair(channels: Sequence[int], name: str) -> Sequence[int]:
    if not isinstance(channels, Sequence) or len(channels) != 2:
        raise InputTypeError(f"{name} must be a pair (signed, unsigned), but is {channels!r}.")
    return channels
