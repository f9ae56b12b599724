"""Spaces of functions of time, stored as coefficients."""

from __future__ import annotations

import math
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_gtsp._dispatch.tracing import constant_result, untraced, values_are_hidden
from torch_gtsp.errors import whole_number
from torch_gtsp.groups.vectors import VectorSpace

Times = Tensor | Sequence[float] | float


class FunctionSpace(VectorSpace):
    """A space of real functions on an interval, with the L2 norm.

    An element is its ``dim`` coefficients, on the last axis. A subclass writes ``_basis``.
    """

    _nodes = 16  # of Gauss quadrature, on each panel
    _panel = math.inf  # the longest stretch on which the basis is close to a polynomial

    def __init__(self, dim: int, interval: tuple[float, float]) -> None:
        try:
            start, end = map(float, interval)
        except (TypeError, ValueError):
            raise TypeError(f"interval must be (start, end), but is {interval!r}.") from None
        if not -math.inf < start < end < math.inf:
            raise ValueError(f"interval must be finite and run forwards, but is {interval}.")
        self.dim, self.shape, self.interval = dim, (dim,), (start, end)
        self._kinks = torch.zeros(0, dtype=torch.float64)
        self._roots: dict[int, Tensor] = {}
        self._norm_order = 0

    @abstractmethod
    def _basis(self, times: Tensor, derivative: int) -> Tensor:
        """The basis or one of its derivatives at float64 times ``[T]``, as ``[T, dim]``."""

    def basis(self, times: Times, derivative: int = 0) -> Tensor:
        """Each basis function, or a derivative of it, at any times: float64 ``[*times, dim]``."""
        at = torch.as_tensor(times, dtype=torch.float64)
        values = self._basis(at.flatten(), whole_number(derivative, "derivative", 0))
        return values.reshape(*at.shape, self.dim)

    def gram(self, derivative: int = 0) -> Tensor:
        """The L2 inner products of the basis functions, or of their derivatives."""
        root = self._root(derivative)
        return root.T @ root

    def whiten(self, a: Tensor) -> Tensor:
        return a @ self._root(self._norm_order).to(a).T

    def evaluate(self, x: Tensor, times: Times, derivative: int = 0) -> Tensor:
        """The values of ``x``, or of its exact derivative, as ``[..., cells, T]``.

        ``times`` is ``[T]``, or ``[cells, T]`` if each cell has its own clock. One number gives
        ``[..., cells]``.
        """
        x = self.check(x)
        basis = self.basis(times, derivative).to(x)
        if basis.dim() <= 2:
            return x @ basis.movedim(-1, 0)
        if basis.shape[-3] != 1 and x.shape[-2:-1] != basis.shape[-3:-2]:
            raise ValueError(
                f"times has {basis.shape[-3]} clocks, but x has shape {list(x.shape)}. "
                "Give one row of times for each cell."
            )
        return torch.einsum("...td,...d->...t", basis, x)

    def fit(
        self,
        times: Times | Sequence[Times],
        values: Tensor | Sequence[Times],
        *,
        mask: Tensor | None = None,
        roughness: float = 0.0,
    ) -> Tensor:
        """The least-squares fit to samples. Where they leave a choice, the one of least L2 norm.

        Args:
            times: ``[T]``, or ``[cells, T]``, or a list with each cell's own times.
            values: ``[..., cells, T]``, or a list with each cell's own values. NaN is missing.
            mask: True where a value was observed.
            roughness: The weight of the squared L2 norm of the second derivative.
        """
        if not 0 <= roughness < math.inf:
            raise ValueError(f"roughness must be finite and at least 0, but is {roughness}.")
        at, samples, seen = _samples(times, values, mask)
        self._warn_if_stray(at)
        # In coordinates with an orthonormal basis, the pseudoinverse picks the least L2 norm.
        frame = torch.linalg.pinv(self._root(0), rtol=1e-10).to(samples.device)
        design = self.basis(at.nan_to_num(self.interval[0])) @ frame
        if not seen.all():
            design = design * seen.unsqueeze(-1)
        if roughness:
            bend = math.sqrt(roughness) * self._root(2).to(frame) @ frame
            design = torch.cat([design, bend.expand(*design.shape[:-2], -1, -1)], dim=-2)
        inverse = frame @ torch.linalg.pinv(design, rtol=1e-10)[..., : samples.shape[-1]]
        known = torch.where(seen, samples, 0).double()
        return torch.einsum("...dt,...t->...d", inverse, known).to(samples.dtype)

    def shift(self, x: Tensor, by: float | Tensor) -> Tensor:
        """The delayed function ``f(t - by)``, or the nearest to it in this space.

        It is exact for polynomials and Fourier series.
        """
        return self.check(x) @ self.projection(self, shift=by).to(x).T

    def derivative(self, x: Tensor, target: FunctionSpace | None = None) -> Tensor:
        """The derivative, or the nearest function to it in ``target``, by default this space.

        It is exact for polynomials and Fourier series, and for splines if ``target`` has the same
        knots and a degree one lower. ``evaluate`` gives exact derivatives in every space.
        """
        return self.check(x) @ self.projection(target or self, derivative=1).T.to(x)

    def integral(self, x: Tensor, start: float | None = None, end: float | None = None) -> Tensor:
        """The integral of each function, by default over the whole interval."""
        start = self.interval[0] if start is None else float(start)
        end = self.interval[1] if end is None else float(end)
        times, weights = self._quadrature(min(start, end), max(start, end))
        areas = math.copysign(1, end - start) * weights @ self.basis(times)
        return self.check(x) @ areas.to(x)

    def projection(
        self, target: FunctionSpace, *, derivative: int = 0, shift: float | Tensor = 0.0
    ) -> Tensor:
        """The matrix ``[target.dim, dim]`` that gives the nearest function in ``target``.

        Before that, a function is differentiated ``derivative`` times and delayed by ``shift``.
        """
        lag = torch.as_tensor(shift, dtype=torch.float64).cpu()
        if lag.dim() or not (values_are_hidden() or lag.isfinite()):
            raise ValueError(f"A shift must be one finite number, but is {shift}.")
        times, weights = target._quadrature(*target.interval, self, lag.detach())
        scale = weights.sqrt()[:, None]
        inverse: Tensor = torch.linalg.pinv(scale * target.basis(times), rtol=1e-10)
        return inverse @ (scale * self.basis(times - lag, derivative))

    def _warn_if_stray(self, times: Tensor) -> None:
        """Samples that the basis can't follow most often mean that ``interval`` was left out."""
        if values_are_hidden():
            return
        times = times.detach()[~times.isnan()]
        if len(times) and not self._suits(times):
            warnings.warn(
                f"The samples run from {times.min():g} to {times.max():g}, which {self} can't "
                "follow. Give the space an interval that fits them.",
                stacklevel=3,
            )

    def _suits(self, times: Tensor) -> bool:
        start, end = self.interval
        return bool(times.min() >= 2 * start - end and times.max() <= 2 * end - start)

    def _root(self, derivative: int) -> Tensor:
        """A square ``R`` whose ``R^T R`` is the Gram matrix, found without squaring anything."""
        if derivative not in self._roots:
            with untraced():
                times, weights = self._quadrature(*self.interval)
                root = torch.linalg.qr(weights.sqrt()[:, None] * self.basis(times, derivative)).R
                missing = self.dim - len(root)
                self._roots[derivative] = torch.nn.functional.pad(root, (0, 0, 0, missing))
        return self._roots[derivative]

    def _quadrature(
        self,
        start: float,
        end: float,
        other: FunctionSpace | None = None,
        delay: Tensor | float = 0.0,
    ) -> tuple[Tensor, Tensor]:
        """Times and weights that integrate products of this basis and another, delayed one."""
        other = other or self
        panels = max(1, math.ceil((end - start) / min(self._panel, other._panel)))
        even = torch.linspace(start, end, panels + 1, dtype=torch.float64)
        edges = torch.cat([even, self._kinks, other._kinks + delay]).clamp(start, end)
        # A stretch of no length has no weight, so a graph can do without unique's unknown size.
        edges = edges.sort().values if values_are_hidden() else edges.unique()
        rule = _gauss_rule(max(self._nodes, other._nodes))
        nodes, weights = torch.tensor(rule, dtype=torch.float64)
        half = edges.diff()[:, None] / 2
        return (edges[:-1, None] + half * (nodes + 1)).flatten(), (half * weights).flatten()


@constant_result
def _gauss_rule(count: int) -> tuple[tuple[float, ...], ...]:
    """The nodes and the weights of Gauss quadrature on [-1, 1]."""
    from numpy.polynomial.legendre import leggauss

    return tuple(tuple(part.tolist()) for part in leggauss(count))


def _samples(times: Any, values: Any, mask: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Times and values as padded tensors, and which of them count."""
    if _is_ragged(times) and _is_ragged(values):
        for cell, (clock, row) in enumerate(zip(times, values, strict=False)):
            if len(clock) != len(row):
                raise ValueError(f"Cell {cell} has {len(clock)} times, but {len(row)} values.")
    samples = _padded(values, None)
    at = _padded(times, torch.float64).to(samples.device)
    if samples.is_complex():
        raise TypeError(f"Functions are real, but values is {samples.dtype}.")
    if not samples.is_floating_point():
        samples = samples.to(torch.get_default_dtype())
    if at.dim() == 0 or at.shape != samples.shape[-at.dim() :]:
        raise ValueError(
            f"Expected one time for each sample on the last axis of values, but times has shape "
            f"{list(at.shape)} and values has {list(samples.shape)}."
        )
    seen = ~(samples.isnan() | at.isnan())
    if mask is not None:
        if mask.dtype != torch.bool or mask.shape != samples.shape[-mask.dim() :]:
            raise ValueError(
                f"mask must be boolean with the shape of values, {list(samples.shape)}, "
                f"but is {mask.dtype} with {list(mask.shape)}."
            )
        seen = seen & mask
    if at.isinf().any() or (samples.isinf() & seen).any():
        raise ValueError("Times and values must be finite or NaN, but one is infinite.")
    return at, samples, seen


def _is_ragged(rows: Any) -> bool:
    if not isinstance(rows, Sequence) or not rows:
        return False
    return hasattr(rows[0], "__len__") and getattr(rows[0], "ndim", 1) == 1


def _padded(rows: Any, dtype: torch.dtype | None) -> Tensor:
    if not _is_ragged(rows):
        return torch.as_tensor(rows, dtype=dtype)
    each = [torch.as_tensor(row, dtype=dtype) for row in rows]
    common = torch.cat([row[:1] for row in each]) * 1.0
    each = [row.to(common.dtype) for row in each]
    return torch.nn.utils.rnn.pad_sequence(each, batch_first=True, padding_value=math.nan)
