from experiments import bad_readings, interchange


def test_the_other_side_confirms_a_spike_and_clears_an_outage(tmp_path):
    table = interchange.main(["--small", "--output", str(tmp_path)]).set_index(["run", "kind"])
    assert table.loc["whole file"].to_dict("split")["data"] == [[1, 0, 0]]
    assert table.loc["one side at a time", "zero"].tolist() == [0, 40, 0]


def test_planted_faults_are_counted():
    found = bad_readings.main(["--trials", "1", "--size", "200", "30"])["made up"]
    assert found[["spike", "mark", "times 1000"]].tolist() == [100, 100, 100]
    assert found["untouched"] < 0.2
