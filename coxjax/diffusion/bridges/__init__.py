"""Brownian bridges: their layers, and the bridges biased by a link at given times."""

from coxjax.diffusion.bridges._layers import LAYERS, sample_layers, sample_points, stay_probability

__all__ = ["LAYERS", "sample_layers", "sample_points", "stay_probability"]
