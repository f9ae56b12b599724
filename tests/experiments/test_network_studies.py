from experiments import drifters, graph_classification, phases, strongly_regular


def small(study, folder):
    return study.main(["--small", "--output", str(folder)])


def test_rings_tell_apart_what_gin_cannot(tmp_path):
    (row,) = small(strongly_regular, tmp_path).to_dict("records")
    assert (row["confused"], row["confused by GIN"]) == (0, 1)
    assert row["rounding"] < 1e-13


def test_the_sense_of_a_path_is_learned_and_survives_flipped_edges(tmp_path):
    found = small(drifters, tmp_path).set_index("model")["mean"]
    assert found["network"] == found["flipped edges"] >= 0.9


def test_both_classifiers_learn(tmp_path):
    assert small(graph_classification, tmp_path)["by test"].min() > 90


def test_phases_are_unwrapped_and_angles_beat_the_eigenvector_method(tmp_path):
    image, angles = small(phases, tmp_path).itertuples()
    assert image.ours < 0.01
    assert angles.ours < 0.7 * angles.peer
