import pytest
import torch
from scipy.special import boxcox1p

from torch_gtsp.models.transform import POWERS, PowerTransform


@pytest.mark.parametrize("power", POWERS)
def test_it_is_box_cox_made_odd(power):
    x = torch.tensor([0.0, 0.1, 2.0, 1e4], dtype=torch.float64)
    transform = PowerTransform(power, 3.0)
    torch.testing.assert_close(transform(x), 3 * torch.from_numpy(boxcox1p(x.numpy() / 3, power)))
    torch.testing.assert_close(transform(-x), -transform(x))
    torch.testing.assert_close(transform.inverse(transform(-x)), -x)
    step = (transform(x + 1e-6) - transform(x)) / 1e-6
    torch.testing.assert_close(transform.slope(x), step, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("power", [1.0, 0.5, 0.0])
def test_fit_finds_the_scale_on_which_noise_is_even(power):
    noise = torch.randn(40, 50, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    values = PowerTransform(power).inverse(torch.linspace(1, 9, 40)[:, None] + 0.2 * noise)

    def trial(transform):
        return values, transform(values) - transform(values).mean(1, keepdim=True)

    assert [PowerTransform.fit(trial, order=order).power for order in (1, 2)] == [power, power]
    assert PowerTransform.fit(trial, margin=0.01).power == 1
