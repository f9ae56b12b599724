import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def raw_data(monkeypatch):
    """The folder of real upstream files. Tests that need it are skipped without it."""
    folder = os.environ.get("GTSP_DATA")
    if not folder or not Path(folder, "tntp").is_dir():
        pytest.skip("GTSP_DATA doesn't point to the upstream files")
    path = Path(folder).resolve()
    monkeypatch.setenv("GTSP_DATA", str(path))
    return path
