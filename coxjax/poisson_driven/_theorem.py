"""Wang and Walker's Theorem 4, as they state it, in logarithms.

With the M events taken from the last to the first, c_0 = 1 and, for m = 1, ..., M,

    c_j <- c_j + A(t_m) Σ_(i<j) c_i C(m - i - 1, j - i - 1),    j = 1, ..., m.          (5)

The likelihood is Σ c_j wʲ β₀^(M-j) times exp(-β₀T - ∫(γ - α)). This costs O(M³), so use it for the
coefficients themselves; `log_sum` gives the same sum in O(M²) or less.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from coxjax.numerics._precision import require_float64
from coxjax.poisson_driven._recursion import LOG_ZERO


def log_coefficients(log_integrals: jax.Array) -> jax.Array:
    """Return log c_0, ..., log c_M of Theorem 4. Differentiable.

    Parameters
    ----------
    log_integrals : (M,)
        log A(tᵢ) at the events in order of time, without padding; see `integrals`.

    Examples
    --------
    >>> jnp.exp(log_coefficients(jnp.log(jnp.array([1.0, 2.0])))).round(9).tolist()
    [1.0, 3.0, 3.0]
    """
    require_float64()
    log_integrals = jnp.maximum(jnp.asarray(log_integrals), LOG_ZERO)
    j = jnp.arange(log_integrals.size + 1)
    log_factorials = gammaln(j + 1.0)

    def over_factorial(n: jax.Array) -> jax.Array:
        return jnp.where(n >= 0, -log_factorials[n], LOG_ZERO)

    # The binomial is (m - i - 1)! / ((j - i - 1)! (m - j)!), whose middle factor is free of m.
    middle = over_factorial(j[:, None] - j[None, :] - 1)

    def step(log_c: jax.Array, event: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        m, log_integral = event
        terms = log_c + log_factorials[jnp.maximum(m - j - 1, 0)]
        sums = jax.nn.logsumexp(middle + terms[None, :], axis=1)
        return jnp.logaddexp(log_c, log_integral + sums + over_factorial(m - j)), None

    log_c, _ = jax.lax.scan(step, jnp.where(j == 0, 0.0, LOG_ZERO), (j[1:], log_integrals[::-1]))
    return jnp.where(log_c < LOG_ZERO / 2, -jnp.inf, log_c)
