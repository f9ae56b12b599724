"""Made-up networks whose faults and events are known."""

from itertools import combinations, pairwise

import numpy as np

from torch_gtsp.data import Flows
from torch_gtsp.models import screen

STEPS = 240


class Roads:
    """Hourly traffic along routes across a grid of three by four, so inner nodes balance."""

    ROUTES = (
        "aABCDb", "cEFGHd", "eIJKLf", "aAEIJKLf", "cEFBCDb", "aABFJKGHd", "eIJKGCDb", "cEFGHLf",
        "eIJFGHDb",
    )  # fmt: skip

    def __init__(self, seed=0, noise=0.0, steps=STEPS):
        self.random, self.noise = np.random.default_rng(seed), noise
        self.edges = sorted({"".join(leg) for route in self.ROUTES for leg in pairwise(route)})
        self.uses = np.array([[edge in route for edge in self.edges] for route in self.ROUTES])
        day = 1.4 + np.sin(2 * np.pi * np.arange(steps)[:, None] / 24 + self.random.random(9))
        own = np.exp(0.1 * self.random.normal(size=(steps, 9)))
        self.demand = self.random.uniform(60, 160, 9) * day * own

    def __getitem__(self, name):
        return self.edges.index(name)

    def values(self):
        exact = self.demand @ self.uses
        return (exact * (1 + self.noise * self.random.normal(size=exact.shape))).round(2)

    def flows(self, values, missing=0.05):
        nodes = sorted(set("".join(self.edges)))
        ends = [[nodes.index(edge[side]) for edge in self.edges] for side in (0, 1)]
        gaps = self.random.random(values.shape) < missing
        return Flows.from_matrix(np.where(gaps, np.nan, values), ends, nodes=nodes)


def chain(values):
    edges = np.shape(values)[-1]
    return Flows.from_matrix(values, [range(edges), range(1, edges + 1)])


def log_rates(steps, currencies=6, seed=0):
    """The values and the ends of a complete graph whose every cycle adds up to zero."""
    price = np.random.default_rng(seed).normal(0, 0.01, (steps, currencies)).cumsum(0)
    ends = np.array(list(combinations(range(currencies), 2))).T
    price += np.arange(currencies) ** 1.3 / 3
    return (price[:, ends[1]] - price[:, ends[0]]).round(6), ends


def kinds(flows):
    """The kind of fault in each cell, or an empty string, as ``[steps, edges]``."""
    found = screen(flows)
    named = np.full(len(flows.value), "", dtype="U5")
    named[found.cells.numpy()] = found.kinds
    return named.reshape(-1, flows.num_edges)
