"""Tables of flows, as people save them: reading one, and writing it back with other values."""

from torch_gtsp.data.tables.read import read_table
from torch_gtsp.data.tables.result import FilledTable
from torch_gtsp.data.tables.table import FlowTable

__all__ = ["FilledTable", "FlowTable", "read_table"]
