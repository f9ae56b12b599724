"""A user's own table as a dataset."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

from torch_gtsp.data.flows import Flows, Provenance
from torch_gtsp.data.tables import read_table
from torch_gtsp.errors import InputError


def file(path: str | os.PathLike[str] | None = None, **options: Any) -> Flows:
    """The flows of any table that ``torch_gtsp.data.tables.read_table`` takes.

    What the reader assumed is in ``provenance.notes``.
    """
    if path is None:
        raise InputError("Name the table to read, as in dataset.path=flows.csv.")
    table = read_table(path, **options)
    provenance = Provenance(str(path), "", "", tuple(table.notes))
    return replace(table.flows, provenance=provenance)
