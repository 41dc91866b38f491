"""The spectral likelihood of a diffusion-driven Cox process; `_likelihood` has the overview."""

from coxjax.diffusion._spectral._likelihood import (
    diagnose,
    log_likelihood,
    log_likelihood_with_info,
)
from coxjax.diffusion._spectral._paths import draw_path
from coxjax.diffusion._spectral._plan import SpectralPlan, plan, rough_plan

__all__ = [
    "SpectralPlan",
    "diagnose",
    "draw_path",
    "log_likelihood",
    "log_likelihood_with_info",
    "plan",
    "rough_plan",
]
