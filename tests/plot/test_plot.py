from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest
import torch
from matplotlib.text import Text

from torch_gtsp import plot
from torch_gtsp.data import Flows, InputError
from torch_gtsp.data.datasets import synthetic
from torch_gtsp.hodge.decompose import hodge_decompose
from torch_gtsp.models import screen

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ("$\\x{$", "_a$b$", "東京", "alone")
# Opposite and parallel edges, a loop, and a node with no edge.
TANGLE = torch.tensor([[0, 1, 0, 1, 2], [1, 0, 1, 2, 2]])


def parts_of(flows):
    return hodge_decompose(flows.matrix().T, flows.edge_index)


def test_names_are_drawn_as_they_are(tmp_path):
    flows, settings = Flows.from_matrix(torch.randn(3, 5), TANGLE, nodes=NAMES), dict(mpl.rcParams)
    figure = plot.hodge_parts(flows, parts_of(flows))
    plot.save(figure, tmp_path / "parts.svg")
    assert [text.get_text() for text in figure.axes[3].get_legend().get_texts()].count(
        NAMES[1]
    ) == 1
    figure = plot.overview(flows, flows.value)
    plot.save(figure, tmp_path / "overview.png")
    shown = {text.get_text() for text in figure.findobj(Text) if not text.get_parse_math()}
    assert {*NAMES, flows.edge_names[0]} <= shown
    assert dict(mpl.rcParams) == settings


@pytest.mark.parametrize(
    ("steps", "edges", "size"),
    [(0, 1, 1), (1, 1, 0), (2, 1, 0), (0, 5, 1e300), (3, 5, 1e300), (3, 5, 1e-300), (0, 1200, 1)],
)
def test_odd_flows_can_be_drawn(tmp_path, steps, edges, size):
    flows = replace(synthetic(steps, edges), positions=None)
    flows = flows.with_values(flows.value * size)
    gapped = flows.hide(torch.arange(len(flows.edge)) % 2 == 0)
    plot.save(plot.overview(gapped, flows.value, flows.value.abs()), tmp_path / "a.png")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_an_arrow_points_the_way_that_the_flow_goes():
    positions = torch.tensor([[0.0, 0], [1, 0], [1, 1]])
    flows = Flows.from_matrix(
        torch.tensor([2, -1]), torch.tensor([[0, 1], [1, 2]]), positions=positions
    )
    arrows = plot.network(flows).axes[0].collections[1]
    np.testing.assert_allclose([arrows.U, arrows.V], [[1, 0], [0, -1]], atol=1e-12)


def test_a_series_shows_the_estimate_and_its_band_in_the_gaps_alone():
    flows = Flows.from_matrix(torch.tensor([[1], [2], [torch.nan], [4]]), torch.tensor([[0], [1]]))
    ax = plot.series(flows, torch.full((4,), 9.0), torch.ones(4), edges=["0->1"]).axes[0]
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    np.testing.assert_array_equal(lines["filled"], [np.nan, 2, 9, 4])
    np.testing.assert_array_equal(lines["observed"], [1, 2, np.nan, 4])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        9 + 1.645, abs=1e-3
    )


def test_a_static_overview_sets_the_filled_values_against_the_truth():
    flows = synthetic(0, 4)
    figure = plot.overview(flows.hide(flows.edge == 1), torch.full((4,), 7.0), truth=flows.value)
    assert figure.axes[1].collections[0].get_offsets().tolist() == [[flows.value[1], 7]]


def test_the_parts_state_their_shares():
    hollow = Flows.from_matrix(torch.tensor([3, 0, 0]), torch.tensor([[0, 0, 1], [1, 2, 2]]))
    titles = [ax.get_title().split()[1] for ax in plot.hodge_parts(hollow, parts_of(hollow)).axes]
    assert titles == ["66.7%", "0.0%", "33.3%"]


def test_a_spectrum_sums_the_energy_of_the_channels():
    ax = plot.spectrum(torch.tensor([0, 3]), torch.tensor([[3, 4j], [1, 0]]), label="$a").axes[0]
    plot.spectrum(torch.tensor([1]), torch.tensor([2]), label="b", ax=ax)
    assert [line.get_xydata().tolist() for line in ax.lines] == [[[0, 25], [3, 1]], [[1, 4]]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$a", "b"]


@pytest.mark.parametrize("edges", [60, 1500])
def test_the_layout_recovers_a_grid_of_streets(edges):
    flows = synthetic(0, edges)
    found = plot.layout(replace(flows, positions=None))
    distances = torch.stack([torch.pdist(found), torch.pdist(flows.positions)])
    assert distances.corrcoef()[0, 1] > 0.95


def test_components_are_laid_out_apart():
    edge_index = torch.tensor([[0, 1, 2, 4, 5, 6, 8], [1, 2, 3, 5, 6, 7, 9]])
    assert torch.pdist(plot.layout(Flows.from_matrix(torch.ones(7), edge_index))).min() > 0.7


def test_mistakes_are_explained(tmp_path):
    with pytest.raises(InputError, match=r"\.png"):
        plot.check_output(tmp_path / "plot.csv")
    with pytest.raises(ValueError, match="each of the 4 edges"):
        plot.network(synthetic(2, 4), torch.ones(8))
    with pytest.raises(ValueError, match="static"):
        plot.series(synthetic(0, 4))
    with pytest.raises(ValueError, match="name like"):
        plot.series(synthetic(2, 4), edges=["A->B"])


def test_arrays_and_a_single_edge_are_taken_and_other_objects_are_named():
    flows = synthetic(3, 4)
    assert len(plot.series(flows, flows.value.numpy(), edges=flows.edge_names[0]).axes) == 1
    with pytest.raises(TypeError, match=r"Flows\.from_matrix"):
        plot.network(flows.to_complex(), torch.ones(4))
    with pytest.raises(ValueError, match="step must be below 3"):
        plot.hodge_parts(flows, parts_of(flows), step=99)


def test_no_line_crosses_a_break_in_the_times():
    flows = Flows.from_matrix([[1], [2], [3], [4]], [[0], [1]], [0, 1, 500, 501])
    (line,) = plot.series(flows).axes[0].lines
    np.testing.assert_array_equal(line.get_ydata(), [1, 2, np.nan, 3, 4])


def test_doubtful_readings_are_crossed_without_flattening_the_rest():
    values = torch.arange(20.0).sin()[:, None].index_fill(0, torch.tensor([5]), -999999)
    flows = Flows.from_matrix(values, [[0], [1]])
    drawn, ax = plot.overview(flows, screening=screen(flows)).axes
    (crosses,) = (line for line in ax.lines if line.get_label() == "doubtful")
    assert crosses.get_xdata().tolist() == [5]
    assert ax.get_ylim()[0] > -3
    assert [line.get_label() for line in drawn.lines] == ["doubtful"]


def test_a_band_follows_an_interval_that_is_not_symmetric():
    flows = Flows.from_matrix([[1], [None], [1]], [[0], [1]])
    ax = plot.series(flows, torch.ones(3), interval=(torch.zeros(3), torch.full((3,), 7))).axes[0]
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (0, 7)
