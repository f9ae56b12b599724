import math

import numpy as np
import pytest
import qdldl
import torch
from scipy.linalg import null_space
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close
from torch_geometric.data import Batch

from torch_gtsp import CellComplex, hodge_decompose, hodge_learn
from torch_gtsp.errors import InputError
from torch_gtsp.hodge import CurlPenalty, DivergencePenalty
from torch_gtsp.linalg.squares import normal
from torch_gtsp.nn import HodgeSolve, QuadraticTerm
from torch_gtsp.pyg import ComplexData

solve, inf, nan = HodgeSolve(), math.inf, math.nan
SQUARE = torch.tensor([[0, 1, 2, 3], [1, 2, 3, 0]])


def rand(*shape):
    return 0.5 + torch.rand(shape, dtype=torch.float64)


def mixed(count):
    """Weights of which about a third are zero and a fifth infinite."""
    kind = torch.rand(count)
    return rand(count).masked_fill(kind < 0.35, 0).masked_fill(kind > 0.8, inf)


def dense(rows, weights, targets, metric):
    """Meet the constraints, then minimise the squares, then the norm, each within what is left."""
    a, w, t = (torch.cat(part).numpy() for part in (rows, weights, targets))
    hard, root = np.isinf(w), np.sqrt(np.where(np.isinf(w), 0, w))
    y, free = np.zeros(a.shape[1]), np.eye(a.shape[1])
    stages = (a[hard], t[hard]), (root[:, None] * a, root * t), (np.diag(metric**0.5), 0)
    for matrix, target in stages:
        part = matrix @ free
        if part.size and (top := np.linalg.norm(part, 2)) > 1e-9:
            y = y + free @ np.linalg.lstsq(part, target - matrix @ y, rcond=1e-9 / top)[0]
            free = free @ null_space(part, 1e-9 / top)
    return torch.from_numpy(y)


def grid(side):
    nodes = torch.arange(side * side).view(side, side)
    ends = [
        (nodes[:, :-1], nodes[:, 1:]),
        (nodes[:-1], nodes[1:]),
        (nodes[:-1, :-1], nodes[1:, 1:]),
    ]
    edges = torch.cat([torch.stack([a.flatten(), b.flatten()]) for a, b in ends], 1)
    return CellComplex.from_edge_index(edges, fill_triangles=True)


@pytest.fixture
def factorisations(monkeypatch):
    """The number of entries of each matrix that is ordered and factored afresh."""
    sizes, factor = [], qdldl.Solver
    monkeypatch.setattr(qdldl, "Solver", lambda a, **kw: sizes.append(a.nnz) or factor(a, **kw))
    return sizes


@pytest.mark.parametrize("weighted", [False, True])
def test_dense_algebra_agrees_for_zero_finite_and_infinite_weights(awkward, weighted, weigh):
    X = weigh(awkward) if weighted else awkward
    for k in [*range(X.dim + 1)] * 3:
        counts = [X.num_cells(j) for j in (k, k - 1, k + 1)]
        here, below, above = (
            torch.ones(n).double() if X.metric(j) is None else X.metric(j)
            for j, n in zip((k, k - 1, k + 1), counts, strict=True)
        )
        lower, upper = (X.boundary(j, dtype=torch.float64).to_dense() for j in (k, k + 1))
        f, d, c = map(mixed, counts)
        feasible = torch.from_numpy(null_space(np.vstack([0 * here, upper.T * here])))
        feasible = feasible @ rand(feasible.shape[1])
        x = feasible.where(f.isinf(), rand(counts[0]))
        source = (lower @ feasible).where(d.isinf(), rand(counts[1]))
        rows = torch.eye(counts[0]).double(), lower, upper.T * here
        weights, targets = (f * here, d * below, c / above), (x, source, 0 * above)
        expected = dense(rows, weights, targets, here.numpy())
        assert_close(HodgeSolve(k)(x, X, f, d, c, source), expected, atol=1e-8, rtol=0)


def test_it_is_the_quadratic_case_of_hodge_learn(kite, weigh):
    X, x = weigh(kite), rand(5).index_fill(0, torch.tensor(1), nan)
    penalty = DivergencePenalty(0.7) + CurlPenalty(1.3)
    fit = hodge_learn(x, X, fidelity=2.0, regularizer=penalty, harmonic_weight=0, powered=True)
    assert_close(solve(x, X, 2.0, 0.7, 1.3), fit.signal, atol=1e-6, rtol=0)


def test_constraints_give_the_parts_of_the_decomposition(awkward, weigh):
    X = weigh(awkward)
    x = rand(X.num_edges, 2)
    parts = hodge_decompose(x, X)
    assert_close(solve(x, X, divergence=inf), x - parts.gradient)
    assert_close(solve(x, X, curl=inf), x - parts.curl)
    assert_close(solve(x, X, divergence=inf, curl=inf), parts.harmonic)


def test_a_choice_goes_to_the_least_norm():
    unknown, source = torch.full((4,), nan), torch.tensor([-4.0, 4, 0, 0])
    for divergence in (1e-6, 1.0, inf):
        y = solve(unknown, SQUARE, divergence=divergence, source=source)
        assert_close(y, torch.tensor([3.0, -1, -1, -1]))
    assert solve(torch.tensor([2, nan, 3, nan]), SQUARE).tolist() == [2, 0, 3, 0]


@pytest.mark.parametrize("gaps", [[], [0, 1, 2, 3]], ids=["regular", "singular"])
def test_first_and_second_derivatives(kite, weigh, gaps):
    hidden = torch.zeros(5, dtype=torch.bool).index_fill(0, torch.tensor(gaps).long(), True)
    pairs, last = torch.tensor([[3], [4]]), torch.arange(5) == 4

    def solved(x, f, d, c, source, tie, *cell_weights):
        x, f = x.masked_fill(hidden, nan), f.masked_fill(last, inf)
        d = d.masked_fill(torch.arange(4) == 3, inf)
        curl, terms = 0.0 if gaps else c, [QuadraticTerm(pairs, tie, target=tie)]
        return solve(x, weigh(kite, *cell_weights), f, d, curl, source, terms=terms)

    inputs = [rand(n).requires_grad_() for n in (5, 5, 4, 1, 4, 1, 4, 5, 1)]
    assert gradcheck(solved, inputs, fast_mode=True)
    assert gradgradcheck(solved, inputs, fast_mode=True)


def test_a_weight_of_zero_has_its_one_sided_derivative(kite):
    x, weights = rand(5), torch.zeros(4, dtype=torch.float64, requires_grad=True)
    solve(x, kite, divergence=weights)[0].backward()
    boundary = kite.boundary(1, dtype=torch.float64).to_dense()
    assert_close(weights.grad, -boundary[:, 0] * (boundary @ x))


@pytest.mark.filterwarnings("error::torch_gtsp.linalg.ConvergenceWarning")
def test_a_gradient_that_overflowed_passes_through(kite):
    x = rand(5).requires_grad_()
    solve(x, kite, divergence=inf).backward(torch.full_like(x, inf))
    assert not x.grad.isfinite().any()


def test_each_signal_may_have_weights_and_gaps_of_its_own(kite):
    x, f, d, source = rand(3, 5, 2), rand(3, 5, 1), rand(4, 2), rand(3, 4, 1)
    x[0, 1, 0] = x[2, :3, 1] = nan
    y = solve(x, kite, f, d, 0.5, source)
    for i, j in np.ndindex(3, 2):
        assert_close(y[i, :, j], solve(x[i, :, j], kite, f[i, :, 0], d[:, j], 0.5, source[i, :, 0]))
    z = torch.complex(x[1, :, 0], x[1, :, 1])
    parts = solve(x[1], kite, 1.0, 2.0, source=torch.tensor([[3.0, 0.0]]))
    assert_close(solve(z, kite, 1.0, 2.0, source=3.0), torch.view_as_complex(parts))


def test_a_batch_of_graphs_equals_its_members_whatever_their_scales(kite):
    members, scales = [kite, grid(3), kite], [1e-6, 1.0, 1e6]
    xs = [rand(X.num_edges) for X in members]
    fs = [scale * rand(X.num_edges) for X, scale in zip(members, scales, strict=True)]
    batch = Batch.from_data_list([ComplexData(complex=X) for X in members])
    alone = [solve(x, X, f, inf) for x, X, f in zip(xs, members, fs, strict=True)]
    assert_close(solve(torch.cat(xs), batch.complex, torch.cat(fs), inf), torch.cat(alone))


@pytest.mark.parametrize("spread", [1e4, 1e12])
@pytest.mark.parametrize("divergence", [inf, 1e25])
def test_parallel_resistors_of_very_different_sizes(spread, divergence):
    wires = torch.tensor([[0, 0, 1, 1], [1, 1, 2, 2]])
    resistance = torch.tensor([1, 3, spread, 4 * spread], dtype=torch.float64)
    y = solve(0 * resistance, wires, resistance, divergence, source=torch.tensor([-1, 0, 1]))
    assert y.tolist() == pytest.approx([0.75, 0.25, 0.8, 0.2], abs=1e-8)


def test_further_terms_with_latent_potentials_project_on_gradients():
    x, (tail, head) = rand(4), SQUARE
    term = QuadraticTerm(torch.stack([torch.arange(4), 4 + head, 4 + tail]), inf, (1, -1, 1))
    assert_close(solve(x, SQUARE, terms=[term], latent=4), x - x.mean())
    tie = QuadraticTerm(torch.tensor([[0, 2], [1, 2]]), inf, target=torch.tensor([2.0, 0.0]))
    assert_close(solve(torch.zeros(4), SQUARE, terms=[tie]), torch.tensor([1.0, -1, 0, 0]))


@pytest.mark.parametrize("divergence", [3.0, inf])
def test_iteration_agrees_with_the_factor(divergence, monkeypatch, factorisations):
    x, f = rand(56).masked_fill(torch.rand(56) < 0.3, nan), rand(56).requires_grad_()

    def solved():
        y = solve(x, grid(5), f, divergence)
        return y, *torch.autograd.grad(y.square().sum(), f)

    expected = solved()
    factorisations.clear()
    monkeypatch.setattr(normal.NormalEquations, "budget", lambda self: 1000)
    assert_close(solved(), expected)
    assert not factorisations


def test_new_weights_reuse_the_ordering_and_keep_earlier_solves_right(factorisations):
    X, x, gradients = grid(4), rand(33), []
    f = rand(33).requires_grad_()
    for step in range(1, 5):
        y = solve(solve(x, X, step * f, step * 1.0), X, step * f.flip(0), step * 2.0)
        gradients += torch.autograd.grad(y.sum(), f)
    assert len(factorisations) == 2
    y = solve(solve(x, grid(4), f, 1.0), grid(4), f.flip(0), 2.0)
    assert_close(gradients, [*torch.autograd.grad(y.sum(), f)] * 4)


def test_a_hub_is_never_squared(factorisations):
    star = torch.stack([torch.zeros(3000).long(), 1 + torch.arange(3000)])
    x, conserving = rand(3000), torch.zeros(3001).index_fill(0, torch.tensor(0), inf)
    assert_close(solve(x, star, divergence=conserving), x - x.mean())
    assert max(factorisations) < 3 * 3000


def test_rounding_in_a_source_is_no_disagreement():
    X, source = grid(12), 100 * torch.randn(144)
    source -= source.mean()
    y = solve(torch.zeros(X.num_edges), X, divergence=inf, source=source)
    assert y.dtype == torch.float32
    assert_close(X.incidence(1) @ y, source, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"divergence": inf, "source": 1.0}, "can't all hold: divergence .* sums to zero"),
        ({"divergence": inf, "fidelity": inf}, "divergence is infinite at node 0, .* by 3"),
        ({"fidelity": torch.tensor([1, 1, -2, 1])}, "fidelity must be at least 0, .* -2 at edge 2"),
        ({"divergence": nan}, "divergence must be at least 0, but is nan"),
        ({"curl": -1}, "curl must be at least 0"),
        ({"divergence": torch.ones(3)}, "one for each of the 4 nodes"),
        ({"divergence": 1, "source": nan}, "source must be finite"),
        ({"fidelity": "1"}, "a number or a tensor"),
        ({"terms": [QuadraticTerm(SQUARE + 1)]}, "from 0 to 3"),
        ({"terms": [QuadraticTerm(SQUARE, 1, (1, 2, 3))]}, "coefficients must be"),
        ({"terms": [QuadraticTerm(SQUARE, inf, target=1)]}, r"terms\[0\].weight is infinite"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        solve(torch.arange(4.0), SQUARE, **options)
