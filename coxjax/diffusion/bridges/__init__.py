"""Brownian bridges: their layers, and the bridges biased by a link at given times."""

from coxjax.diffusion.bridges._biased import by_rejection, positive_normal, skew_normal, tilted
from coxjax.diffusion.bridges._layers import LAYERS, sample_layers, sample_points, stay_probability

__all__ = [
    "LAYERS",
    "by_rejection",
    "positive_normal",
    "sample_layers",
    "sample_points",
    "skew_normal",
    "stay_probability",
    "tilted",
]
