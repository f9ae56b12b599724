import pytest
import torch

from torch_gtsp.data import Flows, InputError, masks
from torch_gtsp.data.datasets import synthetic

MASKS = [masks.points, masks.gaps, masks.edges, masks.clocks]


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("hide", MASKS)
def test_hides_its_share_of_the_observed_cells(hide, share):
    flows = synthetic(240, 50)
    flows = flows.hide(torch.rand(len(flows.edge)) < 0.2)
    hidden = hide(flows, share=share, generator=seeded())
    assert not (hidden & ~flows.observed).any()
    assert hidden.sum() / flows.observed.sum() == pytest.approx(share, abs=0.015)


@pytest.mark.parametrize("hide", MASKS)
def test_depends_on_the_generator_alone(hide):
    flows, state = synthetic(60, 20), torch.get_rng_state()
    first, again, other = (hide(flows, share=0.5, generator=seeded(seed)) for seed in (0, 0, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("share", [1e-9, 1 - 1e-9])
@pytest.mark.parametrize("hide", MASKS)
def test_hides_some_cells_but_never_all(hide, share):
    hidden = hide(synthetic(3, 2), share=share, generator=seeded())
    assert 0 < hidden.sum() < 6


def test_gaps_are_runs_that_start_at_other_steps_on_each_edge():
    hidden = masks.gaps(synthetic(200, 20), share=0.3, length=10, generator=seeded()).view(200, 20)
    changes = [(column.diff()).nonzero()[:, 0] for column in hidden.T]
    assert all((steps.diff() % 10 == 0).all() for steps in changes)
    assert len({int(steps[0]) % 10 for steps in changes}) > 3


def test_edges_are_hidden_whole():
    hidden = masks.edges(synthetic(9, 20), share=0.25, generator=seeded()).view(9, 20)
    assert sorted(hidden.sum(0).tolist()) == [0] * 15 + [9] * 5


def test_clocks_tick_evenly_at_their_own_rates():
    hidden = masks.clocks(synthetic(300, 10), share=0.9, generator=seeded()).view(300, 10)
    waits = [(~column).nonzero()[:, 0].diff() for column in hidden.T]
    assert all(wait.max() - wait.min() <= 1 for wait in waits)
    assert len({len(wait) for wait in waits}) > 4


@pytest.mark.parametrize("share", [0, 1, 90, -0.1, "half", float("nan"), None])
def test_refuses_a_share_that_is_none(share):
    with pytest.raises(InputError, match="share"):
        masks.points(synthetic(3, 2), share=share, generator=seeded())


def test_refuses_data_that_the_pattern_does_not_fit():
    one_edge = Flows.from_matrix(torch.ones(5, 1), torch.tensor([[0], [1]]))
    with pytest.raises(InputError, match="at least two"):
        masks.edges(one_edge, share=0.5, generator=seeded())
    with pytest.raises(InputError, match="static"):
        masks.clocks(synthetic(0, 5), share=0.5, generator=seeded())
    with pytest.raises(InputError, match="length"):
        masks.gaps(one_edge, share=0.5, length=0, generator=seeded())


def test_with_no_generator_the_global_one_decides():
    flows = synthetic(9, 20)
    assert torch.equal(masks.points(flows, 0.5), masks.points(flows, 0.5, generator=seeded()))
