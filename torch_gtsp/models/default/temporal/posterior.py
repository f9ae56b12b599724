"""The process's mean on a stretch of time: the likeliest sources, found by conjugate gradients."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import torch
from scipy.fft import next_fast_len
from scipy.sparse import diags_array
from torch import Tensor

from torch_gtsp.linalg.solve import cholesky, conjugate_gradient
from torch_gtsp.linalg.sparse import SparseMatrix
from torch_gtsp.models.default.temporal.kernels import FAST
from torch_gtsp.models.default.temporal.mixing import Sources

NOISE_FLOOR = 1e-4  # in units of an edge's variance
_DENSE_EDGES = 256  # up to which a dense projection is quicker than a sparse solve
_WORK = 3e8  # sources x frequencies x iterations that one solve may spend
_ITERATIONS = (80, 800)  # the range into which that budget is clamped
_LEAST_PART = 0.01  # of the edges' own variance, below which a part is left out of the solve
_SAMPLE_EFFORT = 0.3  # a simulated error needs a far looser solve than an estimate does
# A wave that can hide in a gap is held less firmly than the average over all steps suggests.
_DATA_WEIGHT = 0.05


class _Conserve:
    """The symmetric filter that removes divergence, as far as the nodes don't leak."""

    def __init__(self, outflow: SparseMatrix, leak: Tensor) -> None:
        matrix = outflow.to_scipy()
        self.outflow = outflow
        self.solve = cholesky(matrix.T @ matrix + diags_array(leak.numpy()))

    @property
    def T(self) -> _Conserve:
        return self

    def __matmul__(self, x: Tensor) -> Tensor:
        return x - self.outflow @ self.solve(self.outflow.T @ x)


class Posterior:
    """Solves ``min |u|^2 + |P(F u) - z|^2 / noise`` for unit white sources ``u``.

    ``F`` colours each source by FFT and spreads it over the edges by a sparse filter, so no
    covariance is formed. Solving for the sources, rather than for a weight on each observation,
    makes every iterate a sensible answer.

    Args:
        sources: The sources on all edges.
        scale: The scale of each edge.
        kernels: A function that gives the time kernels at whole numbers of steps.
        amplitude: The factor on the fast terms at each step.
        seen: Where there are values, ``[edges, steps]``.
    """

    def __init__(
        self,
        sources: Sources,
        scale: Tensor,
        kernels: Callable[[Tensor], Tensor],
        amplitude: Tensor,
        seen: Tensor,
    ) -> None:
        self.steps, self.amplitude = len(amplitude), amplitude.float()
        self.size = 2 * next_fast_len(self.steps, real=True)
        around = torch.arange(self.size, dtype=torch.float64)
        spectra = torch.fft.rfft(kernels(torch.minimum(around, self.size - around)).T).real.float()

        def power(variance: Tensor) -> Tensor:
            fast, slow = variance.float().tensor_split([FAST], dim=1)
            return torch.stack([fast @ spectra[:FAST], slow @ spectra[FAST:]], dim=1).clamp_min(0)

        own = power(sources.variances[0])
        white = own[:, 0].amin(1, keepdim=True)
        own[:, 0] -= white
        self.noise = white * self.amplitude.square() + NOISE_FLOOR
        self.weight = seen / self.noise
        self.filters, variances, squares = _filters(sources, scale)
        precision = torch.stack([self.weight * self.amplitude.square(), self.weight], dim=1).mean(2)
        precisions = torch.cat([precision, *(square.T @ precision for square in squares)])
        powers = torch.cat([own, *map(power, variances)])
        self.counts = [len(own), *map(len, variances)]
        # Scaling the unknowns by the diagonal of the normal equations preconditions them for free.
        prior_precision = 1 / (1 + _DATA_WEIGHT * precisions[:, :, None] * powers)
        self.root, self.prior_precision = (
            table.repeat_interleave(2, dim=2).flatten(1)
            for table in ((powers * prior_precision).sqrt(), prior_precision)
        )
        # Each stored frequency but the first and last also stands for its mirror image.
        self.fold = torch.full((2, self.size // 2 + 1, 2), math.sqrt(0.5), dtype=torch.float32)
        self.fold[:, [0, -1]] = 1

    def mean(self, values: Tensor, report: Callable[[float], None], effort: float = 1) -> Tensor:
        """The expected flows, given standardised ``values`` ``[edges, steps]``."""
        right = self._gather(self.weight * values.float().nan_to_num())
        budget = int(
            effort * min(max(_WORK / (len(right) * self.size), _ITERATIONS[0]), _ITERATIONS[1])
        )
        done = iter(range(1, budget + 1))

        def multiply(flat: Tensor) -> Tensor:
            u = flat.view_as(right)
            return (
                self._gather(self._spread(u).mul_(self.weight))
                .addcmul_(self.prior_precision, u)
                .view(-1, 1)
            )

        # The unknowns have unit size, and a single one left unsolved can spoil a whole gap.
        close_enough = 0.02 / effort**2
        u, _ = conjugate_gradient(
            multiply,
            right.view(-1, 1),
            tolerance=min(1e-2, close_enough / max(float(right.norm()), 1e-30)),
            max_steps=budget,
            on_step=lambda: report(next(done) / budget),
        )
        return self._spread(u.view_as(right))

    def sample_error(self, generator: torch.Generator, report: Callable[[float], None]) -> Tensor:
        """One draw of the error of ``mean``, made by filling a table drawn from the prior."""
        normal = partial(torch.randn, generator=generator, dtype=self.root.dtype)
        flows = self._spread(normal(self.root.shape) * self.prior_precision.rsqrt())
        flows += normal(flows.shape) * self.noise.sqrt()
        return flows - self.mean(flows, report, _SAMPLE_EFFORT)

    def _spread(self, u: Tensor) -> Tensor:
        waves, *shared = (u * self.root).split(self.counts)
        for spread, part in zip(self.filters, shared, strict=True):
            waves += spread @ part
        pairs = torch.view_as_complex(waves.view(-1, *self.fold.shape).mul_(self.fold))
        fast, slow = torch.fft.irfft(pairs, self.size, norm="ortho")[..., : self.steps].unbind(1)
        return torch.addcmul(slow, fast, self.amplitude)

    def _gather(self, x: Tensor) -> Tensor:
        """The transpose of ``_spread``."""
        pairs = torch.fft.rfft(torch.stack([x * self.amplitude, x], dim=1), self.size, norm="ortho")
        waves = torch.view_as_real(pairs).div_(self.fold).flatten(1)
        u = torch.empty_like(self.root)
        parts = [waves, *(spread.T @ waves for spread in self.filters)]
        for out, part, root in zip(
            u.split(self.counts), parts, self.root.split(self.counts), strict=True
        ):
            torch.mul(part, root, out=out)
        return u


def _filters(
    sources: Sources, scale: Tensor
) -> tuple[list[SparseMatrix | _Conserve | Tensor], list[Tensor], list[SparseMatrix | Tensor]]:
    """The filter, the sources' variances and the filter's squared entries, of parts that matter."""
    count = len(scale)
    edges = torch.arange(count)

    def at_ends(tail: Tensor, head: Tensor) -> SparseMatrix:
        values, shape = torch.cat([tail, head]), (count, len(sources.leak))
        return SparseMatrix.from_entries(edges.repeat(2), sources.ends.flatten(), values, shape)

    gradient = at_ends(-sources.conductance, sources.conductance)
    junction = at_ends(*sources.coupling)
    conserve = _Conserve(at_ends(-scale, scale), sources.leak)
    filters: list[SparseMatrix | _Conserve | Tensor] = [
        gradient,
        junction,
        conserve @ torch.eye(count).float() if count <= _DENSE_EDGES else conserve,
        sources.patterns.float(),
    ]
    squares: list[SparseMatrix | Tensor] = [
        gradient.with_values(gradient.values.square()),
        junction.with_values(junction.values.square()),
        SparseMatrix.from_entries(edges, edges, torch.ones(count).float(), (count, count)),
        sources.patterns.float().square(),
    ]
    own, *variances = (variance.float() for variance in sources.variances)
    kept = [
        part
        for part, (square, variance) in enumerate(zip(squares, variances, strict=True))
        if (square @ variance / (own + NOISE_FLOOR)).mean() > _LEAST_PART
    ]
    return [filters[i] for i in kept], [variances[i] for i in kept], [squares[i] for i in kept]
