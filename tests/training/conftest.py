import sys
from pathlib import Path

import pytest
import torch

from torch_gtsp.data import masks
from torch_gtsp.data.datasets import synthetic


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def own():
    """The folder with a user's models and their configs."""
    return Path(__file__).parent / "own"


@pytest.fixture
def truth():
    return synthetic(steps=48, edges=12)


@pytest.fixture
def flows(truth):
    return truth.hide(masks.points(truth, share=0.4, generator=torch.Generator().manual_seed(0)))
