"""Intensities that switch among simple forms, after Gonçalves, Dutra and Silva.

`Switching` takes any forms. `MarkovModulated` is its case of constant levels, with an exact
likelihood. `Epidemic` is one rise and one fall. The functions that take a key are the samplers'
building blocks; they are traceable, and take a model with no free parameters.
"""

from coxjax.switching._forms import Constant, Exponential, FlooredLine, Form, Line, Varying
from coxjax.switching._model import Switching
from coxjax.switching._trajectory import Trajectory
from coxjax.switching.epidemic._milestones import peak, time_to_fall
from coxjax.switching.epidemic._model import Epidemic
from coxjax.switching.modulated._model import MarkovModulated
from coxjax.switching.sweep._candidates import draw_candidates
from coxjax.switching.sweep._ffbs import draw_trajectory
from coxjax.switching.sweep._gibbs import propose_trajectory
from coxjax.switching.sweep._shifts import shift_jumps

__all__ = [
    "Constant",
    "Epidemic",
    "Exponential",
    "FlooredLine",
    "Form",
    "Line",
    "MarkovModulated",
    "Switching",
    "Trajectory",
    "Varying",
    "draw_candidates",
    "draw_trajectory",
    "peak",
    "propose_trajectory",
    "shift_jumps",
    "time_to_fall",
]
