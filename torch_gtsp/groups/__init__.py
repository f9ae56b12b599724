"""Coefficient groups and their homomorphisms."""

from torch.serialization import add_safe_globals

from torch_gtsp.groups.base import Group
from torch_gtsp.groups.bases import Fourier, Polynomials, Span, Splines, WindowedWaves
from torch_gtsp.groups.forms import PolynomialForms
from torch_gtsp.groups.functions import FunctionSpace
from torch_gtsp.groups.integers import Integers, IntegersMod
from torch_gtsp.groups.maps import Homomorphism, LinearMap
from torch_gtsp.groups.quotients import LatticeQuotient
from torch_gtsp.groups.standard import canonical, derivative, evaluation, integral, shift
from torch_gtsp.groups.sums import DirectSum, as_group
from torch_gtsp.groups.vectors import ComplexNumbers, Phases, Reals, VectorSpace

__all__ = [
    "ComplexNumbers",
    "DirectSum",
    "Fourier",
    "FunctionSpace",
    "Group",
    "Homomorphism",
    "Integers",
    "IntegersMod",
    "LatticeQuotient",
    "LinearMap",
    "Phases",
    "PolynomialForms",
    "Polynomials",
    "Reals",
    "Span",
    "Splines",
    "VectorSpace",
    "WindowedWaves",
    "as_group",
    "canonical",
    "derivative",
    "evaluation",
    "integral",
    "shift",
]

# What loads with weights_only=True. Span holds functions, and so can't.
add_safe_globals([Reals, ComplexNumbers, Phases, Integers, IntegersMod, DirectSum, LatticeQuotient])
add_safe_globals([Polynomials, Splines, Fourier, WindowedWaves, PolynomialForms, LinearMap])
