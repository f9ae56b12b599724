import numpy as np
import pytest
import torch

from tests.screening.networks import STEPS, Roads, chain, kinds, log_rates
from torch_gtsp.data import Flows
from torch_gtsp.models import screen

WHILE = slice(100, 130)
FAULTS = {
    "mark": ("mark", lambda x: -9999),
    "minus one": ("mark", lambda x: -1),
    "overflow": ("mark", lambda x: 3.4e38),
    "zero": ("zero", lambda x: 0),
    "stuck": ("stuck", lambda x: x[0]),
    "kilo": ("unit", lambda x: x * 1000),
    "milli": ("unit", lambda x: x / 1000),
    "tenfold": ("unit", lambda x: x * 10),
    "sign": ("sign", lambda x: -x),
    "offset": ("shift", lambda x: x + 700),
}


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_found_whole_named_and_blamed_on_its_own_edge(name, noise):
    roads, (kind, spoil) = Roads(noise=noise), FAULTS[name]
    truth = roads.values()
    values = truth.copy()
    values[WHILE, roads["FG"]] = spoil(truth[WHILE, roads["FG"]])
    flows = roads.flows(values)
    found, wrong = screen(flows), torch.tensor(values != truth).flatten() & flows.observed
    assert found.doubtful.equal(wrong)
    assert set(found.kinds) == {kind}
    assert (found.expected / torch.tensor(truth).flatten()[wrong] - 1).abs().median() < 0.1


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_spikes_are_found_in_any_unit_even_side_by_side(unit):
    roads = Roads(noise=0.05)
    values = roads.values()
    spikes = [0, 50, 51, 90, 92, STEPS - 1], [1, 2, 2, 3, 3, 4]
    values[spikes] += np.array([1, 1, 3, -1, -2, 1]) * 3000
    found = kinds(roads.flows(values * unit, missing=0))
    assert [list(part) for part in (found == "spike").nonzero()] == list(spikes)
    assert (found != "").sum() == 6


def surge(demand):
    demand[100, 5] *= 15


def festival(demand):
    demand[WHILE, 2] *= 6


def diversion(demand):
    demand[WHILE, 1] += demand[WHILE, 3]
    demand[WHILE, 3] = 0


def storm(demand):
    demand[WHILE] *= 4


def quiet_nights(demand):
    demand[:] = (demand - 0.6 * demand.mean(0)).clip(0)


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("event", [surge, festival, diversion, storm, quiet_nights])
def test_real_events_stay(event, noise):
    roads = Roads(noise=noise)
    event(roads.demand)
    found = screen(roads.flows(roads.values()))
    assert (found.kinds, found.imbalances) == ((), ())


def test_a_link_may_sit_at_its_limit_for_days():
    roads = Roads(noise=0.1)
    values = roads.values()
    limit = np.quantile(values[:, 0], 0.9)
    values[:, 0], values[100:172, 0] = values[:, 0].clip(0, limit), limit
    assert screen(roads.flows(values)).kinds == ()


def test_a_link_may_turn_round_once():
    net = 200 + 60 * np.sin(np.arange(STEPS) / 3) + np.random.default_rng(0).normal(0, 9, STEPS)
    net[WHILE] *= -1
    flows = Flows.from_matrix(np.stack([net, -net], 1).clip(0), [[0, 1], [1, 0]])
    assert screen(flows).kinds == ()


@pytest.mark.parametrize("steps", [1, 12, 400])
def test_heavy_tails_and_small_counts_stay(steps):
    random, shape = np.random.default_rng(0), (steps, max(600 // steps, 10))
    for values in (
        random.lognormal(2, 1.5, shape).round(),
        random.negative_binomial(0.3, 0.02, shape),
        random.poisson(0.3, shape),
        random.standard_t(3, shape),
        (0.3 * random.normal(size=shape).cumsum(0)).round(),
    ):
        assert (kinds(chain(values)) != "").mean() <= 0.002


@pytest.mark.parametrize("steps", [1, 60])
def test_a_rate_that_breaks_its_triangles_is_blamed_however_ordinary_it_looks(steps):
    values, ends = log_rates(steps)
    truth = values[steps // 2, 4]
    values[steps // 2, 4] += 0.005 if steps > 1 else 0.1
    found = screen(Flows.from_matrix(values if steps > 1 else values[0], ends))
    assert found.cells.tolist() == [steps // 2 * 15 + 4]
    assert found.expected.item() == pytest.approx(truth, abs=1e-5)


def test_a_static_reading_is_blamed_by_the_balance_at_both_its_ends():
    roads = Roads(steps=1)
    values = roads.values()[0]
    values[roads["FG"]] *= 1.5
    found = screen(roads.flows(values, missing=0))
    assert (found.cells.tolist(), found.kinds) == ([roads["FG"]], ("law",))


def test_a_static_table_with_no_law_shows_its_marks_and_wild_values():
    values = np.random.default_rng(0).lognormal(5, 0.7, 200).round()
    values[[10, 50, 90]] = -999, 1e6, -300
    found = screen(chain(values))
    assert (found.cells.tolist(), found.kinds) == ([10, 50, 90], ("mark", "spike", "sign"))


def test_a_leak_is_reported_at_its_node_and_no_meter_is_blamed():
    roads = Roads()
    values = roads.values()
    values[WHILE, [roads[edge] for edge in ("cE", "EF")]] += 80
    found = screen(roads.flows(values, missing=0))
    (leak,) = found.imbalances
    assert found.kinds == ()
    assert (leak.law, leak.nodes, leak.steps) == ("node", ("F",), 30)
    assert leak.size == pytest.approx(80, abs=0.1)


def test_a_border_whose_sides_never_agree_is_reported():
    net = np.random.default_rng(0).normal(500, 100, (50, 6)).round()
    values = np.concatenate([net, -net], axis=1)
    values[:, 2] += 90
    found = screen(Flows.from_matrix(values, [[*range(6), *[6] * 6], [*[6] * 6, *range(6)]]))
    assert found.kinds == ()
    assert [(set(i.nodes), i.law, i.size) for i in found.imbalances] == [
        ({"2", "6"}, "border", pytest.approx(90))
    ]


def test_edges_may_keep_their_own_clocks():
    random = np.random.default_rng(0)
    time, edge = random.uniform(0, 100, 6000), random.integers(30, size=6000)
    value = 50 + 10 * np.sin(time / 3) + random.normal(size=6000)
    value[[7, 4000]] = 900, -9999
    found = screen(Flows(range(31), [range(30), range(1, 31)], edge, value, time))
    assert (found.cells.tolist(), found.kinds) == ([7, 4000], ("spike", "mark"))


def test_odd_tables_never_fail_and_every_doubt_has_an_expected_value():
    random = np.random.default_rng(0)
    for _ in range(30):
        steps, edges = random.choice([1, 2, 9, 17, 40]), random.integers(1, 9)
        values = random.choice(
            [0, 1, 2.5, -7, 1e9, -999, np.nan], (steps, edges), p=random.dirichlet([0.4] * 7)
        )
        values = values.repeat(random.integers(1, 5), 0) * random.choice([1, 1e290])
        flows = Flows.from_matrix(values, random.integers(4, size=(2, edges)))
        found = screen(flows)
        assert flows.observed[found.cells].all()
        assert found.expected.isfinite().all()


def test_a_meter_that_often_dies_is_given_away_by_the_other_side():
    flow = 100 + 30 * torch.randn(240, 6, dtype=torch.float64)
    reports = torch.cat([flow, torch.randn(240, 6) / 10 - flow], 1)
    dead = torch.arange(240) % 60 < 12
    reports[dead, 0] = 0
    found = screen(Flows.from_matrix(reports, [[0] * 6 + [*range(1, 7)], [*range(1, 7)] + [0] * 6]))
    assert found.doubtful.view(240, 12)[:, 0].equal(dead)


@pytest.mark.parametrize("length", [2, 3])
def test_a_burst_is_believed_while_the_meters_that_share_it_are_out(length):
    values = 100 + torch.randn(1200, 12, dtype=torch.float64)
    for start in range(50, 1200, 130):
        values[start : start + length, :3] += 400 + start / 3
    values[560:590, 1:3] = torch.nan
    strays = torch.randint(1200, (40,)), torch.randint(3, 12, (40,))
    values[strays] += 300 + 900 * torch.rand(40, dtype=torch.float64)
    found = screen(Flows.from_matrix(values, [range(12), range(1, 13)])).doubtful.view(1200, 12)
    assert not found[:, :3].any()
    assert found[strays].double().mean() > 0.9
