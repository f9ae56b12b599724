import numpy as np
import pandas as pd
import pytest
import torch

from torch_gtsp import CellComplex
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


@pytest.mark.parametrize("form", [list, np.array, torch.tensor])
def test_arrays_of_any_kind_give_the_same_cells(form):
    flows = Flows(form([7, 8, 9]), form(PATH.tolist()), form([1, 0]), form([1.5, 2]), form([3, 3]))
    assert flows.edge_names == ["7->8", "8->9"]
    assert (flows.value.dtype, flows.time.dtype) == (torch.float64, torch.float64)
    assert flows.matrix().tolist() == [[2, 1.5]]
    assert flows.hide(form([[True, False]])).observed.tolist() == [True, False]


@pytest.mark.parametrize("form", [pd.DatetimeIndex, pd.Series, list, np.array])
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_become_seconds(form, zone):
    days = pd.date_range("2024-03-01", periods=2, tz=zone)
    flows = Flows.from_matrix(pd.DataFrame([[1, 2], [None, 4]]), PATH, form(days))
    assert (flows.grid.times.tolist(), flows.dated) == ([day.timestamp() for day in days], True)


def test_a_complex_goes_in_and_comes_out():
    X = CellComplex.from_simplices([(0, 1, 2)], num_nodes=4)
    assert Flows.from_matrix(torch.ones(3), X).to_complex(fill_triangles=True).shape == X.shape


def test_cells_on_their_own_clocks_go_on_the_grid():
    flows = Flows("ABC", PATH, [0, 1, 0], [1.0, 2.0, None], [5, 6, 7])
    assert flows.readings_per_edge.tolist() == [1, 1]
    assert flows.on_grid().value.nan_to_num().tolist() == [1, 0, 0, 2, 0, 0]


TWO = Flows.from_matrix(torch.ones(3, 2), PATH)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Flows.from_matrix(torch.ones(2, 3), PATH), r"\[steps, 2\]"),
        (lambda: Flows.from_matrix([["a", 1]], PATH), "values must be an array of numbers"),
        (lambda: Flows.from_matrix([1j, 1], PATH), "real numbers"),
        (lambda: Flows.from_matrix([1, 2], PATH, [0, 1]), "With times"),
        (lambda: Flows.from_matrix([[1, 2]], PATH, [0, 1]), r"times must be \[1\]"),
        (lambda: Flows.from_matrix([[1, 2]], PATH, [None]), "finite"),
        (lambda: Flows.from_matrix(torch.ones(3, 2), PATH, 1.7e9 + torch.arange(3)), "float32"),
        (lambda: Flows.from_matrix([1, 2], -PATH), "from 0"),
        (lambda: Flows.from_matrix([1, 2], PATH, nodes="AB"), "names only 2"),
        (lambda: Flows.from_matrix([1, 2], PATH, nodes="ABA"), "named 'A'"),
        (lambda: Flows.from_matrix([1, 2], PATH, positions=[[0, 0]]), r"\[3, 2\]"),
        (lambda: Flows("ABC", PATH, [1, 0, 1], [1, 2, 3]), "B->C has several cells"),
        (lambda: Flows("ABC", PATH, [0, 2], [1, 2]), "from 0 to 1"),
        (lambda: Flows("ABC", PATH, [0, 1], [1]), "the same cells"),
        (lambda: TWO.with_values(TWO.matrix()), r"must be \[6\]"),
        (lambda: TWO.hide(torch.tensor([True])), "each of the 6 cells"),
        (lambda: TWO.hide(torch.arange(6)), "true or false"),
        (lambda: TWO.pick(torch.ones(4, 2)), r"here \[3, 2\]"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
