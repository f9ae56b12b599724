import json

import pytest
import torch
from torch.testing import assert_close

from torch_gtsp import hodge_decompose
from torch_gtsp.data import InputError, datasets


def test_made_up_circuits_obey_kirchhoff_ohm_and_shockley():
    for circuit in datasets.random_circuits(30, nodes=6):
        (ohms, diode, volts), amperes = circuit.edge_features.matrix.T, circuit.value
        boundary = circuit.to_complex().boundary(1, dtype=torch.float64).to_dense()
        assert (boundary @ amperes).abs().max() < 1e-10
        drops = ohms * amperes - volts + diode * 0.045 * (amperes.clamp_min(0) / 2.5e-9).log1p()
        conducting = (diode == 0) | (amperes > 1e-5)
        assert (amperes[diode == 1] > -1e-7).all()
        parts = hodge_decompose(drops[conducting], circuit.edge_index[:, conducting])
        assert parts.harmonic.abs().max() < 1e-4


def test_a_circuit_keeps_only_the_voltage_of_its_source(tmp_path):
    columns = {
        "row": [0, 1, 2],
        "col": [1, 2, 0],
        "components": ["v", "d", "r"],
        "resistances": [float("nan"), float("nan"), 100],
        "edge_voltage": [1.6, -0.6, -1.0],
    }
    for name, current in (("live", 0.01), ("dead", 0)):
        table = {**columns, "edge_current": [current] * 3}
        numbered = {key: dict(enumerate(column)) for key, column in table.items()}
        (tmp_path / f"{name}.json").write_text(json.dumps(numbered))
    (circuit,) = datasets.circuits(tmp_path)
    assert circuit.edge_features.matrix.tolist() == [[0, 0, 1.6], [0, 1, 0], [100, 0, 0]]
    (tmp_path / "dead.json").write_text("[1, 2]")
    with pytest.raises(InputError, match=r"dead\.json is not a circuit"):
        datasets.circuits(tmp_path)
    with pytest.raises(InputError, match=r"no circuits in .* clone"):
        datasets.circuits(tmp_path / "elsewhere")


def test_the_published_circuits_give_the_published_error_of_zero(raw_data):
    circuits = datasets.circuits()
    relative = torch.cat([c.value / c.edge_features.matrix[:, 2].sum() for c in circuits])
    assert len(circuits) == 197
    error = relative.square().mean().sqrt() / relative.abs().std()
    assert_close(float(error), 1.12, atol=0.005, rtol=0)
