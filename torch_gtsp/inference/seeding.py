"""Working from a fixed random state, and leaving the caller's as it was."""

from __future__ import annotations

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

# Held by whoever borrows what the whole process shares: Hydra, random generators, the environment.
GLOBAL_STATE = threading.RLock()


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Work from a fixed random state and with gradients on, then give the caller theirs back.

    The generators belong to the whole process, so threads take turns.
    """
    with GLOBAL_STATE:
        states = random.getstate(), np.random.get_state()
        devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
        try:
            with torch.random.fork_rng(devices), torch.inference_mode(False), torch.enable_grad():
                random.seed(seed)
                np.random.seed(seed % 2**32)
                torch.default_generator.manual_seed(seed)
                yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])
