"""What the samplers, the likelihood and the simulator know of the model: its parts and its path."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax

from coxjax.core._model import Plan
from coxjax.core._parts import is_on, option
from coxjax.core._priors import Parameter
from coxjax.data import Data
from coxjax.diffusion._links import Exp, Link
from coxjax.diffusion._processes import OU, Diffusion
from coxjax.terms import Term
from coxjax.terms._model import TermModel


class Path(NamedTuple):
    """X at knots.

    Attributes
    ----------
    times : (knots,)
        Sorted, and padded by repeating the last. They include all events, and all steps of the
        exposure and of the terms.
    values : (knots,)
        X, of unit volatility.
    exposure : (knots - 1,)
        The exposure under which each piece is known to have no event: 0 in a gap.
    is_valid : ()
        False if a bound of the model's was violated on the way to this path.
    """

    times: jax.Array
    values: jax.Array
    exposure: jax.Array
    is_valid: jax.Array


class DiffusionModel(TermModel[Data, Plan, Path]):
    """A diffusion, a link, terms and a background; `DiffusionCox` adds the operations."""

    diffusion: Diffusion = OU()
    link: Link = Exp()
    terms: Sequence[Term] = dataclasses.field(default=(), kw_only=True)
    background: Parameter = option()

    def __post_init__(self) -> None:
        for name, kind, example in (("diffusion", Diffusion, "OU()"), ("link", Link, "Exp()")):
            if not isinstance(getattr(self, name), kind):
                raise TypeError(
                    f"{name}={getattr(self, name)!r} is not a {kind.__name__}. "
                    f"Give one such as {name}=cx.diffusion.{example}."
                )
        super().__post_init__()

    @property
    def _is_plain(self) -> bool:
        """Whether the rate is the link's alone."""
        return not (self.terms or is_on(self.background))
