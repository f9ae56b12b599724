"""Tables that balance."""

import numpy as np
import pandas as pd
import pytest

import torch_gtsp as gtsp
from tests.screening.networks import Roads
from torch_gtsp.cli import main

INNER = list("ABCDEFGHIJKL")


@pytest.fixture
def truth():
    roads = Roads()
    table = pd.DataFrame(roads.demand @ roads.uses, columns=["->".join(e) for e in roads.edges])
    return table.rename_axis("time")


def noisy(truth, share=0.02):
    return truth + share * truth.mean().to_numpy() * np.random.default_rng(1).normal(
        size=truth.shape
    )


def imbalance(table, nodes=INNER):
    signs = [[(name[-1] == node) - (name[0] == node) for node in nodes] for name in table]
    return np.abs(table.to_numpy() @ signs).max()


def test_learned_precisions_do_nearly_as_well_as_the_true_ones(truth):
    shares = np.geomspace(0.002, 0.04, truth.shape[1])[
        np.random.default_rng(0).permutation(truth.shape[1])
    ]
    table = noisy(truth, shares)
    choices = None, dict(zip(truth, shares * truth.mean(), strict=True)), 1.0
    found = [gtsp.impute(table, reconcile=True, meter_std=given) for given in choices]
    learned, known, equal = (((each - truth) ** 2).sum(axis=None) for each in found)
    assert learned < 1.15 * known < 0.8 * equal
    assert max(map(imbalance, found)) < 1e-7
    assert f"Balanced 12 nodes: {', '.join(sorted(INNER))}." in [
        f"{line[:19]}{', '.join(sorted(line[19:-1].split(', ')))}."
        for line in found[0].attrs["gtsp"]
    ]


@pytest.mark.parametrize("meter", ["F->G", "A->B"])
def test_a_meter_that_reads_high_heads_the_list(truth, meter):
    table = noisy(truth)
    table[meter] *= 1.2
    found = gtsp.impute(table, reconcile=True)
    (note,) = (line for line in found.attrs["gtsp"] if "moved most" in line)
    assert note.startswith(f"The meters that moved most: {meter} by")
    assert found[meter].mean() == pytest.approx(truth[meter].mean(), rel=0.02)


def test_flows_that_are_never_negative_stay_so_and_a_mark_is_not_spread(tmp_path):
    main_pipe = 50 + 9 * np.sin(np.arange(40))
    table = pd.DataFrame({"time": range(40), "A->B": main_pipe, "B->C": main_pipe + 3, "B->D": 0.1})
    table.loc[7, "A->B"], table.loc[9, "B->C"] = -9999, np.nan
    table.to_csv(source := str(tmp_path / "in.csv"), index=False)
    words = ["reconcile=true", "balanced=B", "meter_std=1", "model=linear", "trust=screened"]
    assert main(["impute", source, "-o", str(tmp_path / "out.csv"), *words]) == 0
    found = pd.read_csv(tmp_path / "out.csv", index_col="time")
    assert imbalance(found, "B") < 1e-9
    assert found["B->D"].min() == 0
    assert np.abs(found["A->B"] - main_pipe).max() < 6


def test_without_reconcile_only_gaps_move_and_empty_edges_are_sorted(truth):
    table = truth.assign(**dict.fromkeys(["F->G", "c->E", "a->A", "A->E"], np.nan))
    found = gtsp.impute(table, model="linear", balanced="all")
    assert found.mask(table.isna()).equals(table)
    assert imbalance(found) < 1e-4
    assert np.abs(found - truth)["F->G"].max() < 1e-4
    assert found.attrs["gtsp"][-2:] == [
        "Conservation determines 1 edge with no reading: F->G.",
        "Conservation can't determine 3 edges with no reading, whose values are guesses: "
        "A->E, a->A, c->E.",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"balanced": ["A", "Q"]}, "the table has no Q"),
        ({"meter_std": "2%"}, "needs reconcile=true"),
        ({"reconcile": True, "meter_std": "high"}, "meter_std must be"),
        ({"reconcile": True, "signal": "ratio"}, "Only signal=real"),
    ],
)
def test_mistakes_are_named(truth, options, message):
    with pytest.raises(ValueError, match=message):
        gtsp.impute(truth, **options)
