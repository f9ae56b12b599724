import pytest
import torch

from torch_gtsp.data import Flows

PATH = torch.tensor([[0, 1], [1, 2]])


def test_matrix_and_pick_undo_each_other():
    values = torch.tensor([[1, torch.nan], [3, 4]], dtype=torch.float64)
    flows = Flows.from_matrix(values, PATH, torch.tensor([5, 9]))
    torch.testing.assert_close(flows.matrix(), values, equal_nan=True)
    assert flows.pick(torch.arange(4).view(2, 2)).tolist() == [0, 1, 2, 3]
    assert flows.hide(flows.edge == 0).observed.tolist() == [False, False, False, True]


def test_edges_on_their_own_clocks_share_even_bins():
    edges, time = 50, torch.rand(500, dtype=torch.float64)
    edge_index = torch.stack([torch.arange(edges), torch.arange(edges) + 1])
    nodes = tuple(map(str, range(edges + 1)))
    grid = Flows(nodes, edge_index, torch.arange(500) % edges, torch.ones_like(time), time).grid
    assert len(grid.times) == 40
    assert (grid.times[grid.step] - time).abs().max() <= grid.times.diff().max() / 2 + 1e-12


def test_lengths_come_from_positions():
    positions = torch.tensor([[0.0, 0], [3, 4], [3, 5]])
    assert Flows.from_matrix(torch.ones(2), PATH, positions=positions).lengths.tolist() == [5, 1]
    assert Flows.from_matrix(torch.ones(2), PATH).lengths is None


def test_refuses_values_of_another_shape():
    with pytest.raises(ValueError, match=r"\[steps, 2\]"):
        Flows.from_matrix(torch.ones(2, 3), PATH)
