"""Each ``interface/VERSION.txt`` lists what a release offered, which later ones must offer too.

Add one for a release, and never change it:

    python -m tests.promises.test_interface > tests/promises/interface/VERSION.txt
"""

import dataclasses
import inspect
import re
from contextlib import redirect_stdout, suppress
from importlib import import_module
from io import StringIO
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from torch_gtsp.cli import main
from torch_gtsp.data.tables.options import READ_OPTIONS
from torch_gtsp.training.config.compose import compose, flatten, without_hydra

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
GROUPS = "dataset", "mask", "model", "trainer", "experiment"


def arguments(name, function):
    """A line for each argument, with its place if it has one, and its default if it has one."""
    for place, given in enumerate(inspect.signature(function).parameters.values()):
        if given.name != "self" and not given.name.startswith("_"):
            where = "*" if given.kind >= given.VAR_POSITIONAL else place
            default = "" if given.default is given.empty else f" = {given.default!r}"
            yield f"{name} {where} {given.name}{default}"


def members(name, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torch_gtsp")]
    names = {member for base in ours for member in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    for member in names:
        if not member.startswith("_") or member in ("__init__", "__call__"):
            yield f"{name}.{member}"
            if callable(found := getattr(kind, member, None)):
                yield from arguments(f"{name}.{member}", found)


def python_names():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/api/*.md"))
    for package in ["torch_gtsp", *re.findall(r"::: (\S+)", pages)]:
        module = import_module(package)
        for member in module.__all__:
            name, found = f"{package}.{member}".removeprefix("torch_gtsp."), getattr(module, member)
            yield name
            if inspect.isclass(found):
                yield from members(name, found)
            elif callable(found):
                yield from arguments(name, found)


def settings():
    common = flatten(OmegaConf.to_container(without_hydra(compose([]))))
    yield from (f"setting {key}" for key in [*common, *READ_OPTIONS])
    for path in (ROOT / "conf").rglob("*.yaml"):
        if (group := path.parent.relative_to(ROOT / "conf").as_posix()) != ".":
            yield (choice := f"setting {group}={path.stem}")
        if group in GROUPS:
            chosen = OmegaConf.to_container(without_hydra(compose([f"{group}={path.stem}"])))
            for key, value in flatten(chosen.get(group, {})).items():
                yield f"{choice} {key}" + (f" = {value}" if key == "_target_" else "")


def flags():
    for command in ("train", "impute", "check", "decompose", "gather"):
        with redirect_stdout(StringIO()) as shown, suppress(SystemExit):
            main([command, "--help"])
        options = shown.getvalue().partition("options:")[2].partition("\n\n")[0]
        yield from (f"gtsp {command} {flag}" for flag in re.findall(r" (--?[a-z][-a-z]*)", options))


def offered():
    return {*python_names(), *settings(), *flags()}


@pytest.mark.parametrize("path", sorted(HERE.glob("interface/*.txt")), ids=lambda path: path.stem)
def test_what_a_release_offered_is_still_there(path):
    promised, now = set(path.read_text().splitlines()), offered()
    # An argument may gain a default, but a new one must have one.
    assert sorted(promised - now - {line.partition(" = ")[0] for line in now}) == []
    needed = (line for line in now - promised if re.fullmatch(r"\S+ (\d+|\*) \w+", line))
    assert [line for line in needed if line.split()[0] in promised] == []


if __name__ == "__main__":
    print(*sorted(offered()), sep="\n")
