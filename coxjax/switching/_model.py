"""The generalised Markov-modulated Poisson process of Gonçalves, Dutra and Silva.

A chain leaves form k at rate θ_k, for form k' with probability P_kk', and the intensity is
λ(t) = g_k(start, t - last jump). A trajectory that turns negative has zero weight. That tilts the
joint prior of parameters and trajectory toward those that stay non-negative.
"""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from coxjax.core._method import Method
from coxjax.core._parts import numbered, parameter, static
from coxjax.core._priors import Parameter, Params, Scale, show
from coxjax.data import Data, Events
from coxjax.numerics._arrays import Numeric
from coxjax.switching._forms import Form
from coxjax.switching._jump_chain import BAND, ChainModel, SwitchingPlan
from coxjax.switching._priors import middle
from coxjax.switching.sweep import _coefficients, _sweep
from coxjax.terms import Term
from coxjax.terms._absorption import regressed
from coxjax.terms._model import at_means


class Switching(ChainModel[SwitchingPlan]):
    """An intensity that switches among simple forms at the jumps of a Markov chain.

    Parameters
    ----------
    forms
        A list of `Constant`, `Line`, `Exponential` or your own `Form`. Their parameters are
        numbered: ``start_0``, ``slope_0``, ``start_1`` and so on.
    rates : () or (forms,)
        Of leaving each form, per unit of time. By default Gamma(1/2, duration/20) for each.
    transitions : (forms, forms)
        Where a jump leads. Rows sum to 1, and the diagonal holds self-jumps. A prior is a
        ``Dirichlet`` for the rows, uniform by default.
    initial : (forms,)
        The law of the first form, or a ``Dirichlet``. By default it is fixed and uniform.
    self_jumps
        Whether a form can jump to itself and start afresh: one flag, or one for each form.
    terms
        From ``cx.terms``: the intensity is multiplied by exp(Σ terms).

    Examples
    --------
    >>> from coxjax.switching import Constant, Line
    >>> Switching([Constant(), Line(start=3.0)], rates=0.05).free
    ('start_0', 'slope_1')
    """

    methods = ("ffbs", "gibbs")

    forms: Sequence[Form] = numbered()
    rates: Parameter = parameter(constraints.nonnegative, ndim=1)
    transitions: Parameter = parameter(constraints.unit_interval, ndim=2)
    initial: Parameter = parameter(constraints.unit_interval, ndim=1)
    self_jumps: bool | Sequence[bool] = static(False)
    terms: Sequence[Term] = dataclasses.field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        forms = tuple(self.forms) if isinstance(self.forms, list | tuple) else ()
        if not forms or not all(isinstance(form, Form) for form in forms):
            raise TypeError(
                f"forms={self.forms!r} is not a list of forms. Give, for example, "
                "[cx.switching.Constant(), cx.switching.Line()]."
            )
        flags = np.asarray(self.self_jumps)
        if flags.dtype != bool or flags.shape not in ((), (len(forms),)):
            raise ValueError(
                f"self_jumps={self.self_jumps!r}. Give True or False, or a list of {len(forms)}."
            )
        self._set("forms", forms)
        self._set("self_jumps", tuple(np.broadcast_to(flags, len(forms)).tolist()))
        super().__post_init__()

    @property
    def _self_jumps(self) -> tuple[bool, ...]:
        return cast(tuple[bool, ...], self.self_jumps)

    def _refuse_self_jumps(self, transitions: Numeric) -> None:
        raise ValueError(
            f"transitions has the diagonal {show(1.0 * np.diag(transitions))}, but self_jumps="
            f"{show(self.self_jumps)}. Pass self_jumps=True, or put zeros on the diagonal."
        )

    def _names(self) -> tuple[str, ...]:
        return tuple(f"{index}: {type(form).__name__}" for index, form in enumerate(self.forms))

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        return {**super().default_priors(scale), "rates": dist.Gamma(0.5, scale.duration / 20)}

    @at_means
    def _guess(self, data: Data) -> Params:
        return middle(self, data, self._slow_rates(data) | regressed(self, data))

    def _plan(self, data: Data, method: str) -> SwitchingPlan:
        sweeps = 1
        if method == "gibbs":  # The paper's numbers, which grow with the events.
            size = data._capacities()[0] if isinstance(data, Events) else 0
            sweeps = 5 if size <= 2048 else 15 if size <= 12288 else 25
        return SwitchingPlan(method, self._candidates(data), BAND, sweeps)

    def _method(self, plan: SwitchingPlan) -> Method:
        return _coefficients if self.terms else _sweep

    def _diagnose(
        self, posterior: Mapping[str, np.ndarray], stats: Mapping[str, np.ndarray], data: Data
    ) -> list[str]:
        messages = super()._diagnose(posterior, stats, data)
        for (i, first), (j, second) in itertools.combinations(enumerate(self.forms), 2):
            names = [slot.name for slot in first._slots() if slot.is_free]
            if repr(first) == repr(second) and any(
                _is_swapped(posterior[f"{name}_{i}"], posterior[f"{name}_{j}"]) for name in names
            ):
                messages.append(
                    f"Forms {i} and {j} have the same priors and trade places between chains, so "
                    "their summaries mix them up; the intensity is unaffected. Give them priors "
                    "that tell them apart, or use MarkovModulated, which orders its levels."
                )
        return messages


def _is_swapped(first: np.ndarray, second: np.ndarray) -> bool:
    """Say whether one parameter is nearly always the larger in one chain, and not in another."""
    shares = (first > second).mean(axis=1)
    return bool(np.any((shares.max(axis=0) > 0.9) & (shares.min(axis=0) < 0.1)))
