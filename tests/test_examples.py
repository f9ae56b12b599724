"""Each script in ``examples/`` runs in an empty folder, and learns something."""

import logging
import os
import re
import runpy
from pathlib import Path
from unittest.mock import patch

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
# What each prints last. On these tables, filling with means has an error of 0.15 or more.
RESULTS = {
    "hydra_app.py": r"validation error is 0\.0",
    "lightning_script.py": r"test error of 0\.0",
    "many_graphs.py": r"model has an error of 0\.0[0-4]",
    "pruned_search.py": r"[1-3] of 4 trials were pruned",
}


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_an_example_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [str(path)])
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "level", logging.root.level)
    with patch.dict(os.environ):
        runpy.run_path(str(path), run_name="__main__")
    assert re.search(RESULTS[path.name], capsys.readouterr().out.splitlines()[-1])
