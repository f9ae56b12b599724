from experiments import coauthorship, heat, roads


def small(study, folder):
    table = study.main(["--small", "--output", str(folder)])
    assert {path.suffix for path in folder.iterdir()} == {".csv", ".png"}
    return table


def test_gradients_are_recovered_in_a_gradient_band(tmp_path):
    errors = small(heat, tmp_path).set_index(["edges", "method"])["error"]
    assert len(errors.dropna()) == 12
    assert errors["whole", "joint, gradient band"] < errors["whole", "separate"] < 1


def test_total_variation_restores_counts_exactly(tmp_path):
    right = small(coauthorship, tmp_path).groupby("method")["exact, hidden"].mean()
    assert right["total variation"] == 100 > right["smoothness (paper)"]


def test_conserved_flows_are_restored_by_conservation(tmp_path):
    scores = small(roads, tmp_path).query("hidden == 0.3").set_index("method")["all edges"]
    assert scores["divergence-free (Jia et al.)"] > scores["zeros"] > scores["least cycle (paper)"]
