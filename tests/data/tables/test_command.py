"""The reader's options and notes, through the command."""

from pathlib import Path

import pytest

from torch_gtsp.cli import main

FILES = {
    "ids.csv": "t,L1\n0,2\n1,\n2,6\n",
    "links.csv": "link,from,to,km\nL1,P,Q,1\nL2,Q,R,4\n",
    "coded.csv": "t,F_P-Q,F_P\n0,2,\n1,,\n2,6,\n",
    "early.csv": "t,P > Q\n0,2\n1,\n",
    "late.csv": "t,P > Q\n2,6\n",
    "sparse.csv": "t,P->Q\n0,2\n2,6\n3,8\n",
}


@pytest.mark.parametrize(
    ("words", "second", "said"),
    [
        ("ids.csv edges=links.csv", "1,4", "Features of the edges: 'km'"),
        ("coded.csv edge_pattern=F_{source}-{target}", "1,4,", "Filled 1 gap,"),
        ("early.csv late.csv", "1,4", "Joined early.csv, late.csv"),
        ("sparse.csv", "2,6", "--every 1 adds"),
        ("sparse.csv --every 1", "1,4", "Filled 1 gap,"),
    ],
)
def test_a_table_is_filled_in_its_own_layout(tmp_path, monkeypatch, capsys, words, second, said):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)
    assert main(["impute", *words.split(), "-o", "out.csv", "model=linear"]) == 0
    header, _, row, *_ = Path("out.csv").read_text().splitlines()
    assert (header, row) == (FILES[words.split()[0]].splitlines()[0], second)
    assert said in capsys.readouterr().out
