"""The diffusion-driven Cox process of Gonçalves, Łatuszyński and Roberts."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from coxjax.core._model import Model, Simulation
from coxjax.core._precision import require_float64
from coxjax.core._priors import Params
from coxjax.data import Data, Events
from coxjax.diffusion import _killing, _path, _simulation
from coxjax.diffusion._links import Exp, Link
from coxjax.diffusion._processes import OU, Diffusion


class DiffusionCox(Model):
    """Events whose intensity is a function of a diffusion: link(Y), where Y = sigma X.

    Parameters
    ----------
    diffusion
        `OU`, `DoubleWell`, `Cauchy`, or a subclass of `Diffusion`.
    link
        `Exp`, `Cdf`, or a subclass of `Link`.

    Notes
    -----
    The methods are ``"joint"`` (the default; exact), ``"gibbs"`` (the paper's; exact and slower)
    and ``"marginal"`` (the fastest; accurate to a reported tolerance).

    Examples
    --------
    >>> DiffusionCox(OU(sigma=0.2), Exp()).free
    ('rho', 'level')
    """

    diffusion: Diffusion = OU()
    link: Link = Exp()

    methods: ClassVar[tuple[str, ...]] = ("joint", "gibbs", "marginal")
    path_type: ClassVar[Any] = _path.Path

    def __post_init__(self) -> None:
        for name, kind, example in (("diffusion", Diffusion, "OU()"), ("link", Link, "Exp()")):
            if not isinstance(getattr(self, name), kind):
                raise TypeError(
                    f"{name}={getattr(self, name)!r} is not a {kind.__name__}. "
                    f"Give one such as {name}=cx.diffusion.{example}."
                )
        super().__post_init__()

    def intensity(self, key: jax.Array, params: Params, path: Any, times: jax.Array) -> jax.Array:
        require_float64()
        model = self._at(params)
        return _killing.rate(model, _path.interpolate(key, model, path, jnp.asarray(times)))

    def integrated(self, key: jax.Array, params: Params, path: Any, edges: jax.Array) -> jax.Array:
        require_float64()
        return _path.integrate(key, self._at(params), path, jnp.asarray(edges))

    def check_paths(self, paths: Any) -> None:
        if not np.all(paths.is_valid):
            raise _killing.bound_error(self)

    def _simulate(self, key: jax.Array, like: Any, capacity: int) -> Simulation:
        start_key, path_key = jax.random.split(key)
        start = self.diffusion._sample_start(start_key)
        drawn = _simulation.forward(path_key, self, 0.0, start, like, capacity)
        return Simulation(like.with_events(drawn.clock, drawn.size), drawn.path, drawn.overflow)

    def forecast(
        self, key: jax.Array, params: Params, path: Any, data: Data, like: Data, capacity: int
    ) -> Simulation:
        require_float64()
        model = self._at(params)
        drawn = _simulation.forward(key, model, data.duration, path.values[-1], like, capacity)
        return _as_events(drawn, like)

    def impute(
        self, key: jax.Array, params: Params, path: Any, data: Data, like: Data, capacity: int
    ) -> Simulation:
        require_float64()
        return _as_events(_simulation.fill(key, self._at(params), path, like, capacity), like)


def _as_events(drawn: _simulation.Drawn, like: Data) -> Simulation:
    """Keep the events' times, even where the data are counts."""
    return Simulation(Events._within(like).with_events(drawn.clock, drawn.size), *drawn[2:])
