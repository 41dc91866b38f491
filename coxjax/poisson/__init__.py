"""The Poisson process: a rate with no latent part."""

from coxjax.poisson._model import Poisson

__all__ = ["Poisson"]
