"""Layers and losses. A layer holds parameters only; the complex comes to ``forward``."""

import torch_gtsp.hodge.spectra  # noqa: F401 (an exported program may call its operator)
from torch_gtsp.nn.calculus import Curl, CurlAdjoint, Divergence, Gradient
from torch_gtsp.nn.cell_conv import CellConv
from torch_gtsp.nn.change_of_coefficient import ChangeOfCoefficient
from torch_gtsp.nn.coarsen import Coarsen
from torch_gtsp.nn.hodge_conv import HodgeConv
from torch_gtsp.nn.hodge_decomposition import HodgeDecomposition
from torch_gtsp.nn.hodge_solve import HodgePosterior, HodgeSolve, QuadraticTerm
from torch_gtsp.nn.laplacian_polynomial import LaplacianPolynomial
from torch_gtsp.nn.lift import Lift
from torch_gtsp.nn.loss import HodgeLearningLoss
from torch_gtsp.nn.readout import Readout
from torch_gtsp.nn.robust_loss import RobustLoss
from torch_gtsp.nn.subdivision import Subdivision
from torch_gtsp.nn.vector_fields import Flat, Sharp

__all__ = [
    "CellConv",
    "ChangeOfCoefficient",
    "Coarsen",
    "Curl",
    "CurlAdjoint",
    "Divergence",
    "Flat",
    "Gradient",
    "HodgeConv",
    "HodgeDecomposition",
    "HodgeLearningLoss",
    "HodgePosterior",
    "HodgeSolve",
    "LaplacianPolynomial",
    "Lift",
    "QuadraticTerm",
    "Readout",
    "RobustLoss",
    "Sharp",
    "Subdivision",
]
