import pytest
import torch

from torch_gtsp import CellComplex, nn
from torch_gtsp.data import Flows
from torch_gtsp.data.datasets import synthetic
from torch_gtsp.models import FilterNet, LinearInterpolation, simple_methods
from torch_gtsp.models.filter_net.solve import SpatialSolve
from torch_gtsp.training import fit, relative_squared_error

LAYERS = {
    "polynomial": nn.LaplacianPolynomial,
    "coefficient": nn.ChangeOfCoefficient,
    "subdivision": nn.Subdivision,
    "solve": nn.HodgeSolve,
}


def with_gaps(flows, share):
    return flows.hide(torch.rand(len(flows.value)) < share)


def test_it_beats_every_simple_method_on_exchange_rates():
    ends = torch.combinations(torch.arange(6)).T
    potential = torch.randn(150, 6).cumsum(0)
    truth = Flows.from_matrix(potential[:, ends[1]] - potential[:, ends[0]], ends)
    flows = with_gaps(truth, 0.8)

    def error(model):
        gaps = ~flows.observed
        return relative_squared_error(model.predict(flows).mean[gaps], truth.value[gaps])

    best = min(map(error, simple_methods(flows).values()))
    assert error(fit(flows, model=FilterNet(blocks=2, steps=80))) < 0.7 * best


def test_untrained_it_is_linear_interpolation(monkeypatch):
    monkeypatch.setattr("torch_gtsp.models.filter_net.model._SLOTS_PER_STEP", 1)  # several windows
    flows, model = with_gaps(synthetic(steps=101, edges=5), 0.6), FilterNet()
    model.prepare(flows)
    torch.testing.assert_close(model.predict(flows).mean, LinearInterpolation().predict(flows).mean)


def test_it_interpolates_by_time_and_not_by_row():
    flows, model = (
        Flows.from_matrix([[0.0], [torch.nan], [10.0]], [[0], [1]], [0, 1, 10]),
        FilterNet(),
    )
    model.prepare(flows)
    assert model.predict(flows).mean.tolist() == pytest.approx([0, 1, 10])


def test_its_solve_carries_readings_round_a_long_cycle():
    ring = torch.stack([torch.arange(30), torch.arange(1, 31) % 30])
    flow, known = torch.randn(1, 30, 1), torch.arange(30)[None] > 0
    solve = SpatialSolve(1)
    with torch.no_grad():
        solve.logarithms.bias.copy_(torch.tensor([-9, 9, 9, 0]))
    moves = solve(flow, torch.zeros(1, 30, 1), known, CellComplex.from_edge_index(ring))
    assert not moves[known].any()
    conserved, gradient = (flow + moves)[0, 0].tolist()
    assert conserved == pytest.approx(float(flow[0, [1, -1]].mean()), abs=1e-3)
    assert gradient == pytest.approx(-float(flow[0, 1:].sum()), abs=1e-2)


@pytest.mark.parametrize("kind", LAYERS)
def test_each_kind_of_filter_is_used_and_learns_only_if_chosen(kind):
    flows = with_gaps(synthetic(steps=24, edges=8), 0.3)
    model = fit(flows, model=FilterNet([kind], blocks=1, steps=2)).model
    used = {name for name, layer in LAYERS.items() if layer in map(type, model.modules())}
    assert used == {kind} | ({"polynomial"} if kind == "subdivision" else set())
    model.loss(0, torch.Generator()).backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in model.parameters())


def test_the_loss_prices_the_harmonic_part():
    flows, losses = with_gaps(synthetic(steps=24, edges=8), 0.3), []
    for weight in (0.0, 1.0):
        torch.manual_seed(0)
        model = fit(flows, model=FilterNet(harmonic_weight=weight, steps=0)).model
        torch.nn.init.ones_(model.readout.bias)
        losses.append(model.loss(0, torch.Generator()))
    assert losses[1] > losses[0]


@pytest.mark.parametrize("steps", [0, 1, 12])
def test_it_fills_snapshots_and_edges_never_seen(steps):
    truth = synthetic(steps=steps, edges=12)
    flows = truth.with_values(truth.value.abs()).hide(truth.edge % 4 == 0)
    assert (fit(flows, model=FilterNet(list(LAYERS), steps=3)).predict(flows).mean >= 0).all()
