import sys
from pathlib import Path

import pytest
import torch

from torch_gtsp import plot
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


@pytest.fixture
def drawn(monkeypatch):
    """The filled values of each run, which are noted here instead of being plotted."""
    filled = []
    monkeypatch.setattr(plot, "overview", lambda given, values, truth: filled.append(values))
    monkeypatch.setattr(plot, "save", lambda figure, path: None)
    return filled
