"""Every block fenced as `python` runs, page by page, in a folder with only the examples."""

import re
import shlex
import shutil
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import torch_gtsp
from torch_gtsp.cli import main

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))
        exec(compile(padding + block[1], str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readmes_model_learns(raw_data):
    (block,) = re.findall(r"```py\n(.*?)```", PAGES[0].read_text("utf-8"), re.DOTALL)
    exec(block, namespace := {})
    assert namespace["accuracy"] > 0.7


def test_the_way_from_a_network_to_a_filled_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copytree(ROOT / "examples", "examples")
    text = (ROOT / "docs/own_model.md").read_text("utf-8")
    for kind, file in {"py": "nets.py", "yaml": "model/three_filters.yaml"}.items():
        assert (
            re.findall(f"```{kind}\n(.*?)```", text, re.S)[0]
            in Path("examples/mine", file).read_text()
        )
    exec(BLOCK.search(text)[1])
    for line in re.search("```sh\n(.*?)```", text, re.S)[1].replace("\\\n", "").splitlines():
        assert main(shlex.split(line)[1:]) == 0
    assert pd.read_csv("grid.csv")["runs"].tolist() == [3] * 3
    assert pd.read_csv("later.csv").isna().any().any()
    assert pd.read_csv("filled.csv").notna().all().all()


def test_the_version_is_the_same_everywhere():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    assert project["project"]["version"] == torch_gtsp.__version__
    assert f"version: {torch_gtsp.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
