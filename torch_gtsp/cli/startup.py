"""Starting and ending the command's process quickly."""

from __future__ import annotations

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def lasting_imports(*, own_process: bool) -> Iterator[None]:
    """Keep the garbage collector away from the modules that the block imports, and from the exit.

    Torch and pandas make some hundred thousand objects that are never garbage. The collector would
    search them several times as they are made, and again at the exit. A caller's process is left
    as it is.
    """
    if not own_process:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)
