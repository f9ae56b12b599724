"""The Hodge decomposition, the learning problem, its regularisers, and spectra."""

from typing import TYPE_CHECKING

from torch_gtsp._lazy import lazy_names

if TYPE_CHECKING:
    from torch_gtsp.hodge.bands import band_pass, is_bandlimited, learn_band
    from torch_gtsp.hodge.decompose import HodgeParts, hodge_decompose
    from torch_gtsp.hodge.design import PolynomialFilter, design_filter
    from torch_gtsp.hodge.family import FilterFit, learn_filter
    from torch_gtsp.hodge.fit import HodgeFit
    from torch_gtsp.hodge.learn import hodge_learn
    from torch_gtsp.hodge.regularizers import (
        CurlPenalty,
        DivergencePenalty,
        LaplacianEnergy,
        PriorMean,
        Regularizer,
        Roughness,
        Smoothness,
        Sparsity,
        TotalVariation,
    )
    from torch_gtsp.hodge.spectra import Spectrum, spectrum

__all__ = [
    "CurlPenalty",
    "DivergencePenalty",
    "FilterFit",
    "HodgeFit",
    "HodgeParts",
    "LaplacianEnergy",
    "PolynomialFilter",
    "PriorMean",
    "Regularizer",
    "Roughness",
    "Smoothness",
    "Sparsity",
    "Spectrum",
    "TotalVariation",
    "band_pass",
    "design_filter",
    "hodge_decompose",
    "hodge_learn",
    "is_bandlimited",
    "learn_band",
    "learn_filter",
    "spectrum",
]

__getattr__ = lazy_names(
    __name__,
    {
        "hodge.bands": "band_pass is_bandlimited learn_band",
        "hodge.decompose": "HodgeParts hodge_decompose",
        "hodge.design": "PolynomialFilter design_filter",
        "hodge.family": "FilterFit learn_filter",
        "hodge.fit": "HodgeFit",
        "hodge.learn": "hodge_learn",
        "hodge.regularizers": "CurlPenalty DivergencePenalty LaplacianEnergy PriorMean "
        "Regularizer Roughness Smoothness Sparsity TotalVariation",
        "hodge.spectra": "Spectrum spectrum",
    },
)


def __dir__() -> list[str]:
    return sorted(__all__)
