import pytest
import torch
from scipy.optimize import least_squares

from torch_gtsp.nn import RobustLoss


def test_it_is_scipys_cauchy_loss_and_skips_gaps():
    target = torch.tensor([0.3, -2.0, 50.0, torch.nan], dtype=torch.float64)
    fit = least_squares(lambda x: x - target[:3].numpy(), [0.0], loss="cauchy", f_scale=1.5)
    level = torch.tensor(fit.x, requires_grad=True)
    loss = RobustLoss(1.5, reduction="sum")(level.expand(4), target)
    loss.backward()
    assert loss.item() == pytest.approx(2 * fit.cost)
    assert level.grad.abs() < 1e-3


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_marks_hardly_pull_in_any_unit(unit):
    target = unit * torch.linspace(-1, 1, 40)
    prediction = torch.zeros(40, requires_grad=True)
    RobustLoss()(prediction, target.index_fill(0, torch.tensor([3]), -999999 * unit)).backward()
    assert prediction.grad[3].abs() < 1e-4 * prediction.grad[4].abs()


def test_a_perfect_fit_has_no_loss_and_a_finite_gradient():
    prediction = torch.ones(3, requires_grad=True)
    loss = RobustLoss()(prediction, torch.tensor([1, torch.nan, 1]))
    loss.backward()
    assert (loss, prediction.grad.tolist()) == (0, [0, 0, 0])


def test_shapes_must_agree():
    with pytest.raises(ValueError, match="shape"):
        RobustLoss()(torch.ones(3, 1), torch.ones(3))
