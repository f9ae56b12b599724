"""A network that sets the weights of the learning problem, and is trained through the solve."""

from torch_gtsp.models.flow_net.encoder import FeatureEncoder
from torch_gtsp.models.flow_net.model import FlowNet

__all__ = ["FeatureEncoder", "FlowNet"]
