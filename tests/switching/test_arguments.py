"""How the models read their arguments, and the structured priors behind them."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import coxjax as cx
from coxjax.core._coordinates import Coordinates
from coxjax.switching import Constant, Exponential, Line, Varying
from coxjax.switching._priors import Sorted

PAIR = [Constant(1.0), Constant(2.0)]
FLAT = np.full((2, 2), 0.5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cx.Switching([]), "not a list of forms"),
        (lambda: cx.Switching([Constant, Line]), "not a list of forms"),
        (lambda: cx.Switching(PAIR, self_jumps=[True]), "or a list of 2"),
        (lambda: cx.Switching(PAIR, rates=[1, 2, 3]), "Give one value, or 2"),
        (lambda: cx.Switching(PAIR, rates=-1), "not allowed"),
        (lambda: cx.Switching(PAIR, transitions=FLAT), "Pass self_jumps=True"),
        (lambda: cx.Switching(PAIR, transitions=[[0, 0.9], [1, 0]]), "sum to 1 in each row"),
        (lambda: cx.Switching(PAIR, transitions=[0.5, 0.5]), r"shape \(2, 2\)"),
        (lambda: cx.Switching(PAIR, 1, dist.Beta(1, 1), self_jumps=True), "Give a Dirichlet"),
        (lambda: cx.Switching(PAIR, initial=[1, 1]), "sum to 1"),
        (lambda: cx.Switching([Constant()], rates=1), "never left"),
        (lambda: Line(Varying(dist.Gamma(1, 1))), "only a Constant"),
        (lambda: Varying(dist.LogNormal()), "no points"),
        (lambda: Varying([1, -2]), "not allowed"),
        (lambda: Varying([1, 2], weights=[1]), "one positive weight"),
        (lambda: cx.MarkovModulated(0), "number of states"),
        (lambda: cx.MarkovModulated(3, levels=[1, 2]), "Give one value, or 3"),
        (lambda: cx.Switching(PAIR, 1e6).plan(cx.datasets.coal()), "too many to sample"),
        (lambda: cx.Epidemic(d2=4), "not allowed"),
    ],
)
def test_bad_arguments_name_the_remedy(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_parameters_are_numbered_and_forced_transitions_are_fixed():
    forms = [Line(Varying(dist.LogNormal().expand([3]))), Exponential(2.0)]
    assert cx.Switching(forms).free == ("values_0", "slope_0", "growth_1", "rates")
    assert "transitions" in cx.Switching(forms, self_jumps=[True, False]).free
    assert cx.Switching([Constant(Varying(dist.Gamma(1, 1)))]).free == ()
    assert cx.MarkovModulated(levels=[1, 2, 3], rates=1).free == ("transitions",)


def test_a_dirichlet_for_the_other_forms_fills_around_the_diagonal():
    prior = dist.Dirichlet(np.array([[1.0, 2], [3, 4], [5, 6]]))
    rows = cx.MarkovModulated(3, 1, 1, prior).priors["transitions"]
    np.testing.assert_array_equal(rows.concentration, [[0, 1, 2], [3, 0, 4], [5, 6, 0]])


def test_only_exchangeable_levels_are_sorted():
    def log_prior(prior):
        model = cx.MarkovModulated(2, prior, rates=1)
        return jax.jit(jax.vmap(model.log_prior))({"levels": np.array([[1.0, 2], [2, 1]])})

    plain = stats.expon.logpdf([1, 2]).sum()
    np.testing.assert_allclose(
        log_prior(dist.Exponential(np.ones(2))), [plain + np.log(2), -np.inf]
    )
    assert np.isfinite(log_prior(dist.Exponential(np.array([1.0, 2])))).all()


@pytest.mark.parametrize(
    ("given", "is_sorted"),
    [
        ({"rates": [0.1, 0.1, 0.1], "initial": dist.Dirichlet(np.ones(3))}, True),
        ({"transitions": np.full((3, 3), 0.25) + np.eye(3) / 4}, True),
        ({"transitions": dist.Dirichlet(np.ones((3, 2)))}, True),
        ({"rates": [0.1, 0.1, 0.0]}, False),
        ({"rates": dist.Exponential(np.array([1.0, 1, 5]))}, False),
        ({"initial": [1.0, 0, 0]}, False),
        ({"initial": dist.Dirichlet(np.array([9.0, 1, 1]))}, False),
        ({"transitions": np.roll(np.eye(3), 1, axis=1)}, False),
        ({"transitions": dist.Dirichlet(np.array([9.0, 1, 1]))}, False),
    ],
)
@pytest.mark.parametrize("levels", [None, dist.Exponential(1.0)])
def test_levels_are_not_sorted_where_anything_tells_the_states_apart(levels, given, is_sorted):
    model = cx.MarkovModulated(3, levels, **given).bind(cx.Events([1.0], (0, 2)))
    assert model.priors["levels"].support(np.array([3.0, 1, 2])).all() != is_sorted


def test_fixing_rates_and_weighing_points_also_tell_them_apart():
    falling, prior = np.array([2.0, 1]), dist.Exponential(np.ones(2))
    model = cx.MarkovModulated(2, prior)
    assert model.fix({"rates": [0.1, 0.0]}).priors["levels"].support(falling).all()
    assert not model.fix({"rates": [0.1, 0.1]}).priors["levels"].support(falling)
    assert Varying(prior, weights=[9, 1]).values.support(falling).all()
    assert not Varying(prior, weights=[2, 2]).values.support(falling)


def test_coordinates_carry_the_priors_densities():
    shapes = np.array([2.0, 1.5, 3.0])
    model = cx.MarkovModulated(3, Sorted(dist.Uniform(0, 5), 3), 1.0, dist.Dirichlet(shapes))
    coordinates, vector = Coordinates(model), np.array([0.3, -1.0, 0.2, 0.7, -0.4, 1.1])

    def free_entries(vector):
        params = coordinates.from_vector(vector)[0]
        return jax.numpy.append(params["levels"], params["transitions"][(0, 1, 2), (1, 0, 0)])

    @jax.jit
    def evaluate(vector):
        params, density = coordinates.from_vector(vector)
        return params, density, coordinates.to_vector(params), jax.jacfwd(free_entries)(vector)

    params, density, back, jacobian = jax.device_get(evaluate(vector))
    rows = [
        stats.dirichlet.logpdf(np.delete(row, index), np.delete(shapes, index))
        for index, row in enumerate(params["transitions"])
    ]
    assert np.all(np.diff(params["levels"]) > 0)
    assert density == pytest.approx(np.log(6 / 5**3) + sum(rows) + np.linalg.slogdet(jacobian)[1])
    np.testing.assert_allclose(back, vector)


def test_forms_that_trade_places_are_reported():
    model, stats_ = cx.Switching([Constant(), Constant()], 1), {"logdensity": np.zeros((2, 5))}
    low, high = np.ones((2, 5)), np.full((2, 5), 2.0)
    assert model._diagnose({"start_0": low, "start_1": high}, stats_, None) == []
    low[0], high[0] = 2, 1
    assert "trade places" in model._diagnose({"start_0": low, "start_1": high}, stats_, None)[0]
