"""Tables of flows, as people save them: reading one, and writing it back with other values."""

from torch_gtsp.data.tables.options import READ_OPTIONS
from torch_gtsp.data.tables.read import read_table
from torch_gtsp.data.tables.result import Result
from torch_gtsp.data.tables.table import FlowTable

__all__ = ["READ_OPTIONS", "FlowTable", "Result", "read_table"]
