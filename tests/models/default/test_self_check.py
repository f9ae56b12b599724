import pytest
import torch

from torch_gtsp.data import Flows
from torch_gtsp.models.base import silent
from torch_gtsp.models.baselines import SIMPLE_METHODS
from torch_gtsp.models.default.temporal.stage import TemporalStage
from torch_gtsp.models.default.temporal.trial import Trial
from torch_gtsp.models.holdout import cells_like_the_gaps
from torch_gtsp.models.stacking import Stacking, calibration

RING = torch.stack([torch.arange(20), (torch.arange(20) + 1) % 20])


def held_out(gaps):
    flows = Flows.from_matrix(torch.randn(gaps.shape).masked_fill(gaps, torch.nan), RING)
    cells = cells_like_the_gaps(flows).view_as(gaps)
    assert not (cells & gaps).any()
    assert 0.07 < cells.sum() / (~gaps).sum() < 0.13
    return cells


def mean_run(cells):
    return cells.sum() / (cells[1:] & ~cells[:-1]).sum()


def test_held_out_cells_copy_the_shape_of_the_gaps():
    assert mean_run(held_out(torch.rand(600, 20) < 0.1)) < 1.5
    assert mean_run(held_out((torch.rand(20, 20) < 0.1).repeat_interleave(30, 0))) > 20
    blackouts = held_out((torch.rand(600, 1) < 0.2).expand(600, 20))
    assert torch.equal(blackouts.any(1), blackouts.all(1))


def test_an_exact_method_takes_over_on_three_cells():
    blend, truth = Stacking({"ours": 1.0}), torch.randn(3).double()
    answers = {"ours": truth + 0.01, "curl-free": truth.clone()}
    blend.fit(answers, truth)
    assert torch.equal(blend.mix(answers), truth)


def test_of_two_exact_methods_ours_is_used():
    blend, truth = Stacking({"rough": 1.0, "exact": 0.0}), torch.randn(3).double()
    blend.fit({"rough": truth + 0.1, "exact": truth + 1e-12, "curl-free": truth}, truth)
    assert blend.weight("exact") == 1


def test_independent_errors_are_weighted_by_their_precision():
    blend, truth = Stacking({"ours": 1.0}), torch.randn(20_000).double()
    noisy = {"ours": 2, "linear interpolation": 1, "edge mean": 30}
    blend.fit({name: truth + size * torch.randn(20_000) for name, size in noisy.items()}, truth)
    assert blend.weights[0] == pytest.approx(0.2, abs=0.02)
    assert blend.weight("edge mean") == 0


def test_the_stated_error_is_not_that_of_the_cells_it_was_fitted_on():
    blend, truth = Stacking({"ours": 1.0}), torch.randn(200).double()
    names = ["ours", *SIMPLE_METHODS]
    answers = {name: truth + torch.randn(200) for name in names}
    validated = blend.fit(answers, truth, torch.arange(200) // 10)
    fitted, stated = ((x - truth).square().sum() for x in (blend.mix(answers), validated))
    assert stated > fitted
    assert blend.errors[-1] == pytest.approx(stated / truth.square().sum())


def test_calibration_undoes_a_wrong_scale():
    deviations = 0.1 + torch.rand(20_000)
    assert calibration(3 * deviations * torch.randn(20_000), deviations) == pytest.approx(
        3, rel=0.03
    )


@pytest.mark.parametrize("length", [10, 30, 80])
def test_one_outage_is_copied_and_its_edge_keeps_most_readings(length):
    gaps = torch.zeros(100, 20, dtype=torch.bool)
    gaps[5 : 5 + length, 3] = True
    flows = Flows.from_matrix(torch.randn(100, 20).masked_fill(gaps, torch.nan), RING)
    cells = cells_like_the_gaps(flows).view_as(gaps)
    assert cells.sum() >= 50
    assert cells[:, 3].sum() <= (100 - length) / 2


@pytest.mark.parametrize("outage", [slice(0, 50), slice(20, 70), slice(50, 100)])
@pytest.mark.parametrize("edges", [1, 7])
def test_a_long_outage_is_copied_whole_on_other_edges(outage, edges):
    gaps = torch.zeros(100, 20, dtype=torch.bool)
    gaps[outage, :edges] = True
    cells = held_out(gaps)
    assert (cells[:, cells.any(0)] == gaps[:, :1]).all()


def test_one_lucky_cell_does_not_shrink_the_intervals():
    assert calibration(torch.zeros(1), torch.ones(1)) > 0.9


@pytest.mark.parametrize("together", [False, True])
def test_only_cells_to_fill_make_a_blackout_and_skipped_weekends_none(together):
    days = torch.arange(420.0)
    days = days[days % 7 < 5]
    gaps = (torch.rand(len(days), 1 if together else 20) < 0.1).expand(-1, 20)
    flows = Flows.from_matrix(torch.randn(gaps.shape).masked_fill(gaps, torch.nan), RING, days)
    assert Trial(flows, 1, silent).blackouts == together


@pytest.mark.parametrize("ripple", [0, 1e-6])
@torch.no_grad()
def test_gaps_in_which_a_pump_stood_idle_do_not_choose_its_method(ripple, monkeypatch):
    values, pump = torch.randn(600, 20).double(), torch.zeros(600).double()
    pump[302:308] = pump[330:340] = pump[350:362] = 5.0
    values[:, 0], values[:, 1] = pump + ripple * values[:, 0], pump + 0.05 * values[:, 1]
    values[:, 2], values[:, 3] = 7.0, torch.arange(600)
    gaps, held = torch.zeros(2, 600, 20, dtype=torch.bool)
    gaps[300:310, [0, 2, 3]] = True
    held[10:280:20, [0, 2, 3]] = True
    held[15:600:10, 4:] = True
    monkeypatch.setattr(f"{Trial.__module__}.cells_like_the_gaps", lambda _: held.flatten())
    values[:, 4:] += 5 * torch.randn(600, 1)
    flows = Flows.from_matrix(values.masked_fill(gaps, torch.nan), RING)
    stage = TemporalStage(flows.to_complex(), flows, 1, silent, process=False)
    stage.check()
    errors = (stage.fill(flows, ~flows.observed) - values[gaps]).view(10, 3).abs().amax(0)
    assert errors[0] < 0.5  # the next edge shows that the pump ran
    assert errors[1:].max() < 1e-9  # a constant and a ramp stay exact
