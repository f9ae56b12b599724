import numpy as np
import torch
from torch.testing import assert_close
from torch_geometric.data import Batch

from experiments import trajectories


def test_the_direction_is_learned_and_survives_flipped_edges():
    plain, flipped = trajectories.run(walks=160, epochs=6)
    assert plain == flipped >= 0.95


def test_the_scores_themselves_ignore_flips():
    walks = [trajectories.trajectory(np.random.default_rng(seed)) for seed in range(4)]
    batches = [Batch.from_data_list(data) for data in (walks, [*map(trajectories.flipped, walks)])]
    assert not torch.equal(batches[0].flow, batches[1].flow)
    assert_close(*map(trajectories.Classifier(), batches))
