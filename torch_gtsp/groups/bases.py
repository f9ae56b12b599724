"""The function spaces: polynomials, splines, Fourier series, windowed waves, and any other span."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Literal

import torch
from torch import Tensor

from torch_gtsp.errors import whole_number
from torch_gtsp.groups.functions import FunctionSpace


class Polynomials(FunctionSpace):
    """Polynomials up to a degree, in Legendre's basis, made orthonormal on the interval.

    Examples:
        >>> A = Polynomials(2, (0, 3))
        >>> square = A.fit([0, 1, 3], torch.tensor([0.0, 1.0, 9.0]))
        >>> f"{A.evaluate(square, 2.0):.3f} {A.integral(square):.3f}"
        '4.000 9.000'
    """

    def __init__(self, degree: int, interval: tuple[float, float] = (0.0, 1.0)) -> None:
        self.degree = whole_number(degree, "degree", 0)
        super().__init__(self.degree + 1, interval)
        self._nodes = self.dim

    def _basis(self, times: Tensor, derivative: int) -> Tensor:
        start, end = self.interval
        u = 2 * (times - start) / (end - start) - 1
        columns = [torch.ones_like(u), u]
        for n in range(1, self.degree):
            columns.append(((2 * n + 1) * u * columns[n] - n * columns[n - 1]) / (n + 1))
        values = torch.stack(columns[: self.dim], dim=1)
        order = torch.arange(self.dim, dtype=times.dtype, device=times.device)
        slopes = ((order - order[:, None]) % 2 * (2 * order[:, None] + 1)).triu()
        for _ in range(derivative):
            values = values @ slopes * (2 / (end - start))
        return values * ((2 * order + 1) / (end - start)).sqrt()

    def __repr__(self) -> str:
        return f"Polynomials({self.degree}, {self.interval})"


class Splines(FunctionSpace):
    """Splines, cubic by default, as B-spline coefficients. The end pieces extend outwards.

    Args:
        knots: Increasing times where the pieces meet, with both ends of the interval.
        degree: The degree of each piece.
        norm: ``"l2"``, or ``"curvature"`` for the L2 norm of the second derivative, which is zero
            on straight lines.
    """

    def __init__(
        self,
        knots: Tensor | Sequence[float],
        *,
        degree: int = 3,
        norm: Literal["l2", "curvature"] = "l2",
    ) -> None:
        self.knots, self.degree = _numbers(knots, "knots"), whole_number(degree, "degree", 0)
        if len(self.knots) < 2 or (self.knots.diff() <= 0).any():
            raise ValueError(f"Expected two or more increasing knots, but got {self.knots}.")
        if norm not in ("l2", "curvature"):
            raise ValueError(f"norm must be 'l2' or 'curvature', but is {norm!r}.")
        if norm == "curvature" and degree < 2:
            raise ValueError(f"The curvature norm needs degree 2 or more, but got {degree}.")
        ends = float(self.knots[0]), float(self.knots[-1])
        super().__init__(len(self.knots) + self.degree - 1, ends)
        self._kinks, self._nodes = self.knots, self.degree + 1
        self._norm_order = 2 if norm == "curvature" else 0

    def _basis(self, times: Tensor, derivative: int) -> Tensor:
        knots = self.knots.to(times.device)
        piece = torch.bucketize(times.detach().contiguous(), knots[1:-1], right=True)
        values = times.new_zeros(len(times), len(knots) - 1).scatter(1, piece[:, None], 1.0)
        pad = torch.nn.functional.pad
        for degree in range(1, self.degree + 1):
            # The recurrence of Cox and de Boor. Its last steps differentiate instead.
            low, high = knots[:-degree], knots[degree:]
            values = values / (high - low)
            if degree > self.degree - derivative:
                rising, falling = degree * values, -degree * values
            else:
                rising, falling = (times[:, None] - low) * values, (high - times[:, None]) * values
            values = pad(rising, (1, 0)) + pad(falling, (0, 1))
            knots = torch.cat([knots[:1], knots, knots[-1:]])
        return values * (derivative <= self.degree)

    def _key(self) -> Hashable:
        return tuple(self.knots.tolist()), self.degree, self._norm_order

    def __repr__(self) -> str:
        norm = ", norm='curvature'" if self._norm_order else ""
        return f"Splines({len(self.knots)} knots on {self.interval}, degree={self.degree}{norm})"


class Fourier(FunctionSpace):
    """Periodic functions: a constant, then a cosine and a sine for each harmonic, orthonormal."""

    def __init__(self, harmonics: int, interval: tuple[float, float] = (0.0, 1.0)) -> None:
        self.harmonics = whole_number(harmonics, "harmonics", 0)
        super().__init__(2 * self.harmonics + 1, interval)
        self._panel = (self.interval[1] - self.interval[0]) / (self.harmonics + 1)

    def _basis(self, times: Tensor, derivative: int) -> Tensor:
        start, end = self.interval
        harmonic = torch.arange(self.harmonics + 1, dtype=times.dtype, device=times.device)
        speed = 2 * math.pi / (end - start) * harmonic
        angle = (times[:, None] - start) * speed + derivative * math.pi / 2
        waves = torch.stack([angle.cos(), angle.sin()], dim=2) * speed[:, None] ** derivative
        columns = [waves[:, 0, :1], math.sqrt(2) * waves[:, 1:].flatten(1)]
        return torch.cat(columns, dim=1) / math.sqrt(end - start)

    def _suits(self, times: Tensor) -> bool:
        # Times may span many periods, but not all at one phase.
        turns = (times - times[0]) / (self.interval[1] - self.interval[0])
        return not turns.any() or bool(((turns - turns.round()).abs() > 1e-9).any())

    def __repr__(self) -> str:
        return f"Fourier({self.harmonics}, {self.interval})"


class WindowedWaves(FunctionSpace):
    """Cosines and sines under Gaussian windows.

    With ``s = t - center``, the atoms are ``exp(-s^2 / (2 width^2))`` times ``cos(2 pi f s)`` and
    ``sin(2 pi f s)``. For each center the cosines come first. Frequency zero has no sine, which
    would be the zero function.

    Args:
        centers: Where the windows peak.
        frequencies: In cycles per unit of time.
        width: The standard deviation of a window.
        interval: Where the norm is taken. By default it ends six widths past the outer centers.
    """

    def __init__(
        self,
        centers: Tensor | Sequence[float],
        frequencies: Tensor | Sequence[float],
        width: float,
        interval: tuple[float, float] | None = None,
    ) -> None:
        self.centers, self.width = _numbers(centers, "centers"), float(width)
        self.frequencies = _numbers(frequencies, "frequencies")
        if not 0 < self.width < math.inf:
            raise ValueError(f"width must be positive and finite, but is {width}.")
        for name, given in (("centers", self.centers), ("frequencies", self.frequencies.abs())):
            if len(given.unique()) < len(given):
                raise ValueError(f"The {name} must differ, but are {given.tolist()}.")
        reach = float(self.centers.min()) - 6 * width, float(self.centers.max()) + 6 * width
        atoms = len(self.frequencies) + int((self.frequencies != 0).sum())
        super().__init__(len(self.centers) * atoms, interval or reach)
        self._panel = 1 / (float(self.frequencies.abs().max()) + 1 / self.width)

    def _basis(self, times: Tensor, derivative: int) -> Tensor:
        s = (times[:, None] - self.centers.to(times.device))[..., None]
        turn = 2j * math.pi * self.frequencies.to(times.device)
        wave = (turn * s - s.square() / (2 * self.width**2)).exp()
        before = torch.zeros_like(wave)
        for n in range(derivative):
            before, wave = wave, (turn - s / self.width**2) * wave - n / self.width**2 * before
        sines = self.dim // len(self.centers) - len(self.frequencies)
        moving = (turn.imag == 0).argsort(stable=True)[:sines]
        return torch.cat([wave.real, wave.imag.index_select(2, moving)], dim=2).flatten(1)

    def _key(self) -> Hashable:
        return tuple(self.centers.tolist()), tuple(self.frequencies.tolist()), repr(self)

    def __repr__(self) -> str:
        counts = f"{len(self.centers)} centers, {len(self.frequencies)} frequencies"
        return f"WindowedWaves({counts}, {self.width}, {self.interval})"


class Span(FunctionSpace):
    """The span of your own functions, each of which maps a tensor of times to its values.

    Derivatives come from autograd. Integrals use 16 Gauss points on each of ``panels`` equal
    stretches, so raise that for functions that vary quickly or have kinks.

    Examples:
        >>> Span([torch.ones_like, torch.exp], (0, 1)).gram()[0]
        tensor([1.0000, 1.7183], dtype=torch.float64)
    """

    def __init__(
        self,
        functions: Sequence[Callable[[Tensor], Tensor]],
        interval: tuple[float, float] = (0.0, 1.0),
        *,
        panels: int = 64,
    ) -> None:
        self.functions = tuple(functions)
        super().__init__(whole_number(len(self.functions), "The number of functions", 1), interval)
        self._panel = (self.interval[1] - self.interval[0]) / whole_number(panels, "panels", 1)
        root = self._root(0)
        if not root.isfinite().all():
            raise ValueError(f"The functions must be finite on {self.interval}, but one isn't.")
        rank = int(torch.linalg.matrix_rank(root, rtol=1e-10))
        if rank < self.dim:
            raise ValueError(
                f"Expected {self.dim} independent functions, but they span {rank} dimensions."
            )

    def _basis(self, times: Tensor, derivative: int) -> Tensor:
        columns = [_derivative(function, times, derivative) for function in self.functions]
        return torch.stack(columns, dim=1)

    def _key(self) -> Hashable:
        return self.functions, self.interval

    def __repr__(self) -> str:
        return f"Span({self.dim} functions, {self.interval})"


def _derivative(function: Callable[[Tensor], Tensor], times: Tensor, order: int) -> Tensor:
    if order == 0:
        return torch.as_tensor(function(times)).to(times).expand_as(times)
    with torch.inference_mode(False), torch.enable_grad():
        at = times if times.requires_grad else times.clone().requires_grad_()
        values = _derivative(function, at, 0)
        for _ in range(order):
            if not values.requires_grad:
                return torch.zeros_like(times)
            (values,) = torch.autograd.grad(
                values.sum(), at, create_graph=True, materialize_grads=True
            )
    return values if times.requires_grad else values.detach()


def _numbers(given: Tensor | Sequence[float], name: str) -> Tensor:
    with torch.inference_mode(False):
        numbers = torch.as_tensor(given, dtype=torch.float64).detach().cpu().clone()
    if numbers.dim() != 1 or len(numbers) == 0 or not numbers.isfinite().all():
        raise ValueError(f"{name} must be a list of finite numbers, but is {given}.")
    return numbers
