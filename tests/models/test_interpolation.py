import numpy as np
import torch
from torch.testing import assert_close

from torch_gtsp.models.interpolation import NearestReadings


def test_each_column_is_interpolated_as_numpy_does_on_uneven_times():
    times, x = torch.rand(30).double().cumsum(0), torch.randn(30, 5).double()
    known = torch.rand(30, 5) < 0.3
    known[:, 4] = False
    near = NearestReadings.among(known, times)
    assert near.found.all(0).tolist() == [True] * 4 + [False]
    for column, rows in enumerate(known.T[:4]):
        expected = np.interp(times.numpy(), times[rows].numpy(), x[rows, column].numpy())
        assert_close(near.interpolate(x)[:, column].numpy(), expected)


def test_skipping_leaves_a_reading_out_of_its_own_estimate():
    times, x = torch.tensor([0.0, 1, 10]), torch.tensor([[0.0], [7], [10]])
    near = NearestReadings.among(x >= 0, times, skip=1)
    assert near.interpolate(x).flatten().tolist() == [7, 1, 7]
