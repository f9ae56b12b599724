import numpy as np
import pytest
import torch

from torch_gtsp.data import Flows
from torch_gtsp.models import Estimate, LinearInterpolation, Rules, find_rules

TWO_WAY = [[0, 1, 1, 2, 2, 3, 3, 4], [1, 0, 2, 1, 3, 2, 4, 3]]


def net_flows(steps=80):
    time = np.arange(steps)[:, None]
    noise = np.random.default_rng(0).normal(0, 40, (steps, 4))
    return 400 * np.sin(time / 2.3 + np.arange(4)) + noise


def with_gaps(values, share=0.2):
    hidden = np.random.default_rng(1).random(values.shape) < share
    return Flows.from_matrix(np.where(hidden, np.nan, values), TWO_WAY)


def filled(flows, rules=None):
    guess = Estimate(1.3 * LinearInterpolation().predict(flows).mean + 5)
    rules = find_rules(flows) if rules is None else rules
    mean = rules(flows, guess).mean
    assert mean[flows.observed].equal(flows.value[flows.observed])
    return flows.with_values(mean).matrix()


def one_way(net):
    return np.stack([net, -net], axis=2).reshape(len(net), -1).clip(0, 250)


def test_filled_values_flow_one_way_and_stay_under_the_limit():
    values = one_way(net_flows())
    values[:, 7] = np.nan  # a pair that was never seen together follows the others
    result = filled(with_gaps(values))
    assert (result[:, ::2] * result[:, 1::2] == 0).all()
    assert (result.min(), result[:, :7].max()) == (0, 250)


def test_mirrored_edges_stay_mirrored():
    net = net_flows()
    result = filled(with_gaps(np.stack([net, -net], axis=2).reshape(len(net), -1)))
    assert result[:, ::2].equal(-result[:, 1::2])


@pytest.mark.parametrize("draw", ["normal", "poisson"])
def test_ordinary_flows_have_no_rule(draw):
    values = getattr(np.random.default_rng(2), draw)(4, size=(300, 8))
    rules = find_rules(with_gaps(values))
    assert rules.upper.isinf().all()
    assert rules.describe() == []


def test_a_rule_lapses_on_a_table_that_breaks_it():
    rules = find_rules(with_gaps(one_way(net_flows())))
    later = with_gaps(np.abs(np.tile(net_flows(), 2)) + 1)
    assert filled(later, rules).equal(filled(later, Rules(8)))


def test_intervals_end_at_the_limit():
    flows = with_gaps(one_way(net_flows()))
    mean = torch.full_like(flows.value, 200)
    found = find_rules(flows)(flows, Estimate(mean, mean, mean - 300, mean + 300))
    assert (found.lower.min(), found.upper.max()) == (0, 250)
    assert ((found.lower <= found.mean) & (found.mean <= found.upper)).all()
