"""Latent Gaussian models by nested Laplace approximation. See docs/latent.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stanlite.latent.component import Component
    from stanlite.latent.fitting import fit
    from stanlite.latent.likelihoods import Binomial, Gaussian, NegativeBinomial, Poisson
    from stanlite.latent.priors import Gamma, Normal, PenalisedSd
    from stanlite.latent.stan_defined import StanComponent, StanLikelihood
    from stanlite.latent.standard import AR1, BYM2, Exchangeable, Fixed
    from stanlite.latent.structured import IID, RW1, RW2, Besag, Kinship, Precision
    from stanlite.latent.terms import Copy, Term
    from stanlite.results.latent_fit import LatentFit
    from stanlite.results.marginal import Marginal
    from stanlite.results.marginals import Marginals

__all__ = [
    "AR1",
    "BYM2",
    "IID",
    "RW1",
    "RW2",
    "Besag",
    "Binomial",
    "Component",
    "Copy",
    "Exchangeable",
    "Fixed",
    "Gamma",
    "Gaussian",
    "Kinship",
    "LatentFit",
    "Marginal",
    "Marginals",
    "NegativeBinomial",
    "Normal",
    "PenalisedSd",
    "Poisson",
    "Precision",
    "StanComponent",
    "StanLikelihood",
    "Term",
    "fit",
]

# Imported on first use, since SciPy's sparse matrices and the compiler are slow to import.
_HOMES = {
    "latent.fitting": ("fit",),
    "results.latent_fit": ("LatentFit",),
    "latent.component": ("Component",),
    "latent.likelihoods": ("Binomial", "Gaussian", "NegativeBinomial", "Poisson"),
    "results.marginal": ("Marginal",),
    "results.marginals": ("Marginals",),
    "latent.priors": ("Gamma", "Normal", "PenalisedSd"),
    "latent.stan_defined": ("StanComponent", "StanLikelihood"),
    "latent.standard": ("AR1", "BYM2", "Exchangeable", "Fixed"),
    "latent.structured": ("IID", "RW1", "RW2", "Besag", "Kinship", "Precision"),
    "latent.terms": ("Copy", "Term"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"stanlite.{home}"), name)
    raise AttributeError(f"module 'stanlite.latent' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
