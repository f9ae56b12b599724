from experiments import circuits, coauthorship, completion, heat, roads, unseen_city


def small(study, folder):
    table = study.main(["--small", "--output", str(folder)])
    assert {path.suffix for path in folder.glob("*.*")} == {".csv", ".png"}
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


def test_a_finished_fold_is_not_filled_again(tmp_path, monkeypatch):
    errors = small(completion, tmp_path).set_index("method")["RMSE"]
    assert errors["gtsp.impute"] < errors["line graph"]
    monkeypatch.setattr(completion, "scores", None)
    assert small(completion, tmp_path)["RMSE"].tolist() == errors.tolist()


def test_conservation_carries_over_to_an_unseen_graph(tmp_path):
    errors = small(unseen_city, tmp_path).groupby("method")["error"].mean()
    assert errors["flow_net"] < errors["edge mean"]


def test_a_solve_learns_currents_sooner_than_messages_do(tmp_path):
    errors = small(circuits, tmp_path).groupby("method")["rmse"].mean()
    assert errors["HodgeSolve"] < errors["HodgeConv"] <= 1.1 * errors["zero"]
