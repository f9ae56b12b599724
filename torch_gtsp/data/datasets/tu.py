"""The TUDataset collection of graphs to classify, with a face in each ring."""

from __future__ import annotations

import io
import re
import tempfile
import warnings
from contextlib import nullcontext, redirect_stderr
from pathlib import Path
from typing import TYPE_CHECKING

from torch_gtsp.data.datasets.cache import cache_folder
from torch_gtsp.errors import InputError

if TYPE_CHECKING:
    from torch_geometric.datasets import TUDataset


def tu(name: str = "MUTAG", rings: int = 6) -> TUDataset:
    """PyG's ``TUDataset`` (Morris et al. 2020), in memory, after ``ToComplex(rings=rings)``.

    Its files are kept in ``tu/NAME/raw`` in the cache. If they are there, nothing is downloaded and
    nothing is written.

    Args:
        name: A dataset of the collection, such as ``"MUTAG"``, ``"PROTEINS"`` or ``"NCI1"``.
        rings: The most nodes that a ring may have.
    """
    from torch_geometric.datasets import TUDataset  # PyG takes seconds to import

    from torch_gtsp.pyg import ToComplex

    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]*", name):
        raise InputError(f"name must be that of a TU dataset, such as 'MUTAG', but is {name!r}.")
    transform, kept = ToComplex(rings=rings), cache_folder() / "tu" / name / "raw"
    is_cached = all((kept / f"{name}_{part}.txt").is_file() for part in ("A", "graph_indicator"))
    # PyG writes beside the raw files, and the cache may be read-only.
    with tempfile.TemporaryDirectory() as root:
        raw = Path(root, name, "raw")
        if is_cached:
            _copy(kept, raw)
        try:
            with redirect_stderr(io.StringIO()) if is_cached else nullcontext():
                dataset = TUDataset(root, name, pre_transform=transform)
        except Exception as error:  # PyG passes on the errors of whichever HTTP client it finds
            if is_cached or (raw / f"{name}_A.txt").is_file():
                raise
            raise InputError(
                f"{name} is not in the cache, and couldn't be downloaded. Check its name.\n"
                f"Download {TUDataset.url}/{name}.zip\nand put its files in {kept}\n"
                "or set GTSP_DATA to a folder that has them."
            ) from error
        if not is_cached:
            try:
                _copy(raw, kept)
            except OSError as error:
                warnings.warn(f"{name} can't be kept in the cache: {error}", stacklevel=2)
    return dataset


def _copy(source: Path, target: Path) -> None:
    """Copy the tables, with the edges last and all at once: they mark a folder as complete."""
    target.mkdir(parents=True, exist_ok=True)
    for file in sorted(source.glob("*.txt"), key=lambda file: file.name.endswith("_A.txt")):
        partial = target / f"{file.name}.part"
        # PyG drops a last line that doesn't end in a line break.
        partial.write_bytes(file.read_bytes().rstrip() + b"\n")
        partial.replace(target / file.name)
