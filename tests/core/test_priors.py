import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import biject_to
from numpyro.distributions.transforms import AbsTransform, AffineTransform, ExpTransform
from scipy import stats

from coxjax.core import Parameter, Part, parameter
from coxjax.core._priors import middle
from coxjax.workflow.results._description import _is_same, describe, rebuilt

HALF_T = dist.TruncatedDistribution(dist.StudentT(3.0, 0.0, 2.0), low=0.0)


class Holder(Part):
    value: Parameter = parameter()


def moved(base, *steps):
    return dist.TransformedDistribution(base, list(steps))


@pytest.mark.parametrize(
    ("prior", "cdf"),
    [
        (moved(dist.HalfNormal(2.0), AffineTransform(0, -1)), lambda x: 2 * stats.norm.cdf(x / 2)),
        (moved(dist.Exponential(1.0), AffineTransform(3, 2)), stats.expon(3, 2).cdf),
        (moved(dist.Exponential(1.0), AffineTransform(0, -1), ExpTransform()), stats.uniform.cdf),
        (HALF_T, lambda x: 2 * stats.t.cdf(x / 2, 3) - 1),
        (moved(HALF_T, AffineTransform(0, -1)), lambda x: 2 * stats.t.cdf(x / 2, 3)),
    ],
)
def test_a_mended_prior_has_its_law_inside_a_program(prior, cdf):
    grid = np.linspace(-20, 20, 4001)

    @jax.jit
    def tried(part):
        bijection = biject_to(part.value.support)
        points = bijection(grid)
        logs = part.value.log_prob(points) + bijection.log_abs_det_jacobian(grid, points)
        draws = part.value.sample(jax.random.key(0), (2000,))
        return jnp.exp(logs).sum() / 100, draws, middle(part.value)

    part = Holder(prior)
    total, draws, median = tried(part)
    assert total == pytest.approx(1, abs=1e-6)
    assert stats.kstest(draws, cdf).pvalue > 0.01
    assert cdf(float(median)) == pytest.approx(0.5)
    assert describe(part.value) == describe(Holder(rebuilt(describe(part.value))).value)
    assert _is_same(describe(part.value), describe(prior))


class Undrawable(dist.Distribution):
    support = dist.constraints.real


@pytest.mark.parametrize(
    "prior", [dist.Delta(1.0), Undrawable(), moved(dist.Normal(), AbsTransform())]
)
def test_a_prior_that_cannot_be_used_is_refused_at_once(prior):
    with pytest.raises(ValueError, match=r"Holder's value has the prior.*cannot be used"):
        Holder(prior)


def test_a_strange_prior_that_works_is_kept():
    assert isinstance(Holder(dist.FoldedDistribution(dist.Normal())).value, dist.FoldedDistribution)


@pytest.mark.parametrize("median", [0.3, 1.001, 1e-9, 250.0])
def test_a_prior_is_the_same_in_single_and_double_precision(median):
    def described(log_median):
        return describe(Holder(dist.LogNormal(log_median, 1)))

    single, double = np.log(np.float32(median)), np.log(median)
    assert _is_same(described(single), described(double))
    assert not _is_same(described(single), described(double + 1e-3))
    assert not _is_same(described(double), described(double + 1e-8))
