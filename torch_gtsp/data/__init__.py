"""Flows on a network, and masks. ``data.tables`` and ``data.datasets`` are where they come from."""

from torch_gtsp.data import masks
from torch_gtsp.data.errors import InputError
from torch_gtsp.data.flows import Flows, Provenance
from torch_gtsp.data.output import atomic_write, check_writable

__all__ = ["Flows", "InputError", "Provenance", "atomic_write", "check_writable", "masks"]
