"""Results don't depend on torch's default dtype, or on the kind of list."""

import pytest
import torch
from omegaconf import OmegaConf
from torch.testing import assert_close

from torch_gtsp import CellComplex, groups, hodge, hodge_learn, nn
from torch_gtsp.data.datasets import synthetic
from torch_gtsp.models import FilterNet

X5 = torch.tensor([1.0, 3.0, 2.5, 4.0, -2.0], dtype=torch.float64)
GAPPED = X5.where(X5 != 3, torch.nan)
TIMES = torch.linspace(0, 1, 4, dtype=torch.float64)
PENALTIES = [hodge.CurlPenalty(0.3), hodge.Smoothness(0.1), hodge.PriorMean(mean=0.1)]
TASKS = {
    "unregularised": lambda X: hodge_learn(GAPPED, X).signal,
    "regularised": lambda X: hodge_learn(GAPPED, X, p=1, regularizer=PENALTIES).objective,
    "samples": lambda X: (
        hodge_learn(X5[:, None] ** 2 * TIMES, X, group=groups.Polynomials(1), times=TIMES).signal
    ),
    "integers": lambda X: hodge_learn(X5.long(), X, group="Z", method="near").objective,
    "residues": lambda X: hodge_learn(X5.long() % 3, X, group="Z/3", method="near").objective,
    "band_pass": lambda X: hodge.band_pass(X5, X, high=3.0, low=0.1),
    "learn_band": lambda X: hodge.learn_band(GAPPED, X, hodge.spectrum(X), sparsity=0.1),
    "design_filter": lambda X: hodge.design_filter(torch.exp, 3, X, damped=True)(X5),
    "learn_filter": lambda X: hodge.learn_filter(2.1 * X5, X, [torch.eye(5)], source=X5).filtered,
    "solve": lambda X: nn.HodgeSolve()(GAPPED, X, 0.1, 0.3, torch.inf, source=[0.1, 0, 0, 0]),
}


def kite():
    return CellComplex.from_simplices([(0, 1, 2), (1, 3), (2, 3)])


@pytest.fixture(params=[torch.float64, torch.bfloat16], ids=str)
def other_default(request):
    yield lambda: torch.set_default_dtype(request.param)
    torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("task", TASKS)
def test_the_default_dtype_changes_nothing(task, other_default):
    expected = TASKS[task](kite())
    other_default()
    assert_close(TASKS[task](kite()), expected, atol=1e-12, rtol=1e-12)


@pytest.mark.parametrize("other_default", [torch.float64], indirect=True)
def test_filter_net_takes_omegaconf_lists_and_trains_in_float64(other_default):
    other_default()
    model = FilterNet(OmegaConf.create(["polynomial", "coefficient", "subdivision", "solve"]))
    model.prepare(synthetic(steps=8, edges=6))
    model.loss(0, torch.Generator()).backward()
    assert model.readout.bias.grad.dtype == torch.float64
    assert model.readout.bias.grad.any()


def test_omegaconf_lists_stand_for_lists():
    def results(listed):
        penalty = listed([hodge.PriorMean(mean=listed([1, 2, 3, 4, 5.5])), hodge.CurlPenalty()])
        samples, seen = X5[:, None] * TIMES[:2], listed([True, False, True, True, True])
        tie = nn.QuadraticTerm(torch.tensor([[0], [1]]), listed([2.0]), listed([1, 1]))
        return [
            hodge_learn(X5, kite(), mask=seen, regularizer=penalty).signal,
            hodge_learn(samples, kite(), group=groups.Polynomials(1), times=listed([0, 1])).signal,
            hodge.learn_filter(X5, kite(), listed([torch.eye(5).tolist()]), source=X5).filtered,
            nn.HodgeSolve()(X5, kite(), listed([1, 2, 3, 4, 5]), 1, terms=[tie]),
            torch.tensor(nn.HodgeConv(listed([1, 2]), listed([3, 4])).out_channels),
        ]

    configured = results(lambda items: OmegaConf.create(items, flags={"allow_objects": True}))
    assert_close(configured, results(list))
