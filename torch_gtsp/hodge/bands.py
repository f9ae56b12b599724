"""Bandlimited signals and filters: fitting one, passing one, and testing for one."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_gtsp._dispatch.eager import eager
from torch_gtsp.groups import Group, as_group
from torch_gtsp.groups.integers import modulus_of
from torch_gtsp.hodge.decompose import hodge_decompose
from torch_gtsp.hodge.objective import Encoding, Objective, check_strength, check_vector_space
from torch_gtsp.hodge.observed import observe
from torch_gtsp.hodge.spectra import Spectrum
from torch_gtsp.linalg.convex.lasso import lasso
from torch_gtsp.linalg.convex.problem import MAX_STEPS, TOLERANCE, check_limits
from torch_gtsp.linalg.exact.integer import solve_integer
from torch_gtsp.linalg.sparse import SparseMatrix, scale_rows
from torch_gtsp.topology.complex import CellComplex, as_complex
from torch_gtsp.topology.signals import check_exponent, checked_signal


@eager
def band_pass(
    x: Tensor,
    X: CellComplex | Tensor,
    k: int = 1,
    *,
    high: Tensor | float,
    low: Tensor | float = 0.0,
    p: float = 2,
    group: Group | str | None = None,
) -> Tensor:
    """Keep the frequencies of a signal between two soft cutoffs, with no eigenvectors.

    For a cutoff ``eta`` it finds the ``y`` with no harmonic part that minimises
    ``|y - x|_p^p + (|B_k y|_p^p + |B_{k+1}* y|_p^p) / eta``. For ``p = 2`` that multiplies each
    frequency by ``1 / (1 + lambda / eta)``. The result is that for ``high`` less that for ``low``.

    Examples:
        >>> edge = CellComplex.from_simplices([(0, 1)])  # its one eigenvalue is 2
        >>> band_pass(torch.tensor([6.0]), edge, high=4.0, low=1.0)
        tensor([2.])
    """
    x, X, group = checked_signal(x, X, k, group)
    check_vector_space(group, "band_pass")
    check_exponent(p)
    check_strength(low, "low")
    check_strength(high, "high", infinite=True)
    if not low <= high:
        raise ValueError(f"A band must have low <= high, but has {low} and {high}.")
    encoding = Encoding(x, group)
    tables = encoding.table(x)
    if not tables.isfinite().all():
        raise ValueError("x must be finite, but holds NaN or infinity. hodge_learn allows gaps.")
    if p == 2:  # then the harmonic part can go first, and y needs no constraint
        tables = tables - hodge_decompose(tables, X, k).harmonic

    def below(cutoff: Tensor | float, table: Tensor) -> Tensor:
        if cutoff == 0:
            return 0 * table
        objective = Objective(X, k, encoding)
        if p == 2:
            y = objective.variable(k)
        else:
            curl = objective.variable(k + 1).mapped(X.incidence(k + 1))
            y = objective.adjoint(k, objective.variable(k - 1)) + curl
        objective.penalize(y - table, k, 1.0, p, True)
        objective.penalize(y.mapped(X.incidence(k)), k - 1, 1 / cutoff, p, True)
        objective.penalize(objective.adjoint(k + 1, y), k + 1, 1 / cutoff, p, True)
        return y.at(objective.problem.solve().variables)

    each = tables.reshape(math.prod(tables.shape[:-2]), *tables.shape[-2:])
    passed = [below(high, table) - below(low, table) for table in each]
    return encoding.signal(torch.stack(passed).view_as(tables) if passed else tables).to(x.dtype)


@eager
def learn_band(
    z: Tensor,
    X: CellComplex | Tensor,
    band: Spectrum | None,
    k: int = 1,
    *,
    group: Group | str = "R",
    mask: Tensor | None = None,
    times: Tensor | None = None,
    sparsity: Tensor | float = 0.0,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Tensor:
    """The real signal in a band that fits what was observed, with few Fourier coefficients ``c``.

    It minimises ``|P(band.inverse(c)) - z|_2^2 + sparsity * sum |c|``. With no band, ``c`` is the
    signal itself. The other arguments are those of ``hodge_learn``.

    Examples:
        >>> from torch_gtsp.hodge import spectrum
        >>> hollow = CellComplex.from_simplices([(0, 1), (0, 2), (1, 2)])
        >>> cycles = spectrum(hollow, kind="harmonic")
        >>> learn_band(torch.tensor([2.0, torch.nan, torch.nan]), hollow, cycles)
        tensor([ 2., -2.,  2.])
    """
    X, group = as_complex(X, z, k), as_group(group)
    if not group.dtype.is_floating_point:
        raise ValueError(f"learn_band works over real vector spaces, but the group is {group}.")
    check_vector_space(group, "learn_band")
    check_strength(sparsity, "sparsity")
    check_limits(tolerance, max_steps)
    if not (band is None or isinstance(band, Spectrum)):
        raise TypeError(f"band must be a Spectrum, such as spectrum(X, count=8), not {band!r}.")
    observed, encoding = observe(z, X, k, group, mask, times)
    if band is not None and len(band.vectors) != X.shape[k]:
        raise ValueError(f"The band is on {len(band.vectors)} cells, but z is on {X.shape[k]}.")
    mixer, weights = observed.basis, scale_rows(observed.seen.double(), X.weights(k))
    values = observed.values
    if mixer is None and (mixer := Objective(X, k, encoding).root()) is not None:
        values = values @ mixer.T

    def synthesize(c: Tensor) -> Tensor:
        if mixer is not None and mixer.dim() == 2:
            c = c @ mixer.T  # before the band, while there are few rows
        x = c if band is None else band.vectors @ c
        if mixer is not None and mixer.dim() == 3:
            x = torch.einsum("ctd,...cd->...ct", mixer, x)
        return weights * x

    def analyze(r: Tensor) -> Tensor:
        x = weights * r
        if mixer is not None and mixer.dim() == 3:
            x = torch.einsum("ctd,...ct->...cd", mixer, x)
        c = x if band is None else band.vectors.T @ x
        return c @ mixer if mixer is not None and mixer.dim() == 2 else c

    b = weights * values
    c = lasso(synthesize, analyze, b, sparsity, tolerance=tolerance, max_steps=max_steps)
    return encoding.signal(c if band is None else band.vectors @ c).to(z.dtype)


@torch.no_grad()
def is_bandlimited(
    function: Callable[[Tensor], Tensor],
    band: Spectrum | Tensor,
    *,
    group: Group | str = "R",
    tolerance: float = 1e-5,
) -> bool:
    """Whether an additive map of signals sends a band, or any subgroup, into itself.

    Args:
        function: The filter. It is given each generator in turn, as ``[cells]``.
        band: Eigenvectors, or generators as the columns of a dense or sparse matrix. Generators
            keep their dtype. Eigenvectors are given in float64.
        group: Over ``Z`` and ``Z/n`` the test is exact. Else the band is the generators' span.
        tolerance: How much may leak out, relative to the largest input or output.

    Examples:
        >>> from torch_gtsp.hodge import spectrum
        >>> X = CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)])
        >>> L, low = X.laplacian(1, dtype=torch.float64), spectrum(X).band(high=2.5)
        >>> is_bandlimited(lambda x: L @ x, low), is_bandlimited(lambda x: x.flip(0), low)
        (True, False)
    """
    group = as_group(group)
    modulus = modulus_of(group)
    if modulus is None:
        check_vector_space(group, "is_bandlimited", also="Z, Z/n, ")
    generators = band.vectors if isinstance(band, Spectrum) else band.to_dense()
    if generators.dim() != 2:
        raise ValueError(f"band must be [cells, generators], but is {list(generators.shape)}.")
    if not group.shape:
        generators = group.check(generators, "band")
    if generators.numel() == 0:
        return True
    images = [function(x) for x in generators.T]
    if images[0].shape != generators.shape[:1]:
        raise ValueError(
            f"The filter must keep the shape [{len(generators)}], but gave {list(images[0].shape)}."
        )
    image = torch.stack(images, 1)
    if modulus is not None:
        return solve_integer(SparseMatrix.convert(generators), image, modulus) is not None
    wide = torch.promote_types(torch.promote_types(image.dtype, generators.dtype), torch.float64)
    lengths = generators.norm(dim=0).clamp_min(torch.finfo(generators.real.dtype).tiny)
    span, image = generators.to(wide) / lengths, image.to(wide) / lengths
    noise = 100 * torch.finfo(generators.real.dtype).eps
    leak = image - span @ (torch.linalg.pinv(span, rtol=noise) @ image)
    return bool(leak.norm(dim=0).max() <= tolerance * image.norm(dim=0).max().clamp_min(1))
