"""The ``gtsp`` command."""

from torch_gtsp.cli.entry import main

__all__ = ["main"]
