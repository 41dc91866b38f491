"""What every family promises, checked in the same way for each."""

import re
import warnings

import blackjax
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.extend import source_info_util
from jax.extend.core import jaxprs_in_params

import coxjax as cx
from coxjax.core import Model
from coxjax.core._model import _descendants, has
from coxjax.numerics._random import as_splitmix
from coxjax.switching import Constant, Line, Varying
from coxjax.workflow._choice import WEIGHED

TIMES = np.array([0.7, 1.9, 2.3, 3.4, 3.8, 4.1, 4.45, 4.9, 5.5, 6.1, 8.2, 8.4, 9.1, 9.9])
EVENTS = cx.Events(100 + TIMES, window=(100, 110), gaps=[(106.5, 108)])
COUNTS = cx.Counts([1, 1, 1, 2, 3, 1, np.nan, np.nan, 2, 2], 100 + np.arange(11), exposure=1.5)
MODELS = {
    "DiffusionCox": cx.DiffusionCox(cx.diffusion.OU(sigma=0.3)),
    "SmoothCox": cx.SmoothCox(),
    "Switching": cx.Switching([Constant(Varying(dist.Gamma(3, 2))), Line()]),
    "MarkovModulated": cx.MarkovModulated(2),
    "Epidemic": cx.Epidemic(),
    "Poisson": cx.Poisson([cx.terms.Harmonics(4)]),
    "PoissonDriven": cx.PoissonDriven(),
    "LogGaussian": cx.LogGaussian([cx.log_gaussian.Trend()]),
    "Renewal": cx.Renewal(cx.sequential.Erlang(2)),
    "Pairwise": cx.Pairwise(2.0, 0.5, radius=0.3),
}


def cases(every_method):
    """Each model on each kind of data; all but its first kind and default method are slow."""
    for name, model in MODELS.items():
        kinds = [data for data in (EVENTS, COUNTS) if isinstance(data, model._takes)]
        for data in kinds:
            for method in model.methods if every_method else model.methods[:1]:
                if (name, method) == ("PoissonDriven", "importance") and data is COUNTS:
                    continue  # It has no likelihood there.
                is_quick = data is kinds[0] and method == model.methods[0]
                marks = () if is_quick else pytest.mark.slow
                yield pytest.param(
                    model, data, method, marks=marks, id=f"{name}-{type(data).__name__}-{method}"
                )


def test_every_family_is_covered():
    families = {family.__name__ for family in _descendants(Model) if family.__name__ in cx.__all__}
    assert families == set(MODELS)


def bound(model, data, method):
    model = model.bind(data)
    return model.fix(model._guess(data)) if method == "mala" else model  # It moves no parameter.


def assert_lowers(function, *arguments):
    """Trace strictly, lower for CUDA, and return the shapes of the result."""
    with jax.numpy_rank_promotion("raise"):
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    assert not re.search(r"custom_call @\w*(callback|lapack)", exported.mlir_module())
    return exported.out_tree.unflatten(exported.out_avals)


@pytest.mark.parametrize(("model", "data", "method"), list(cases(every_method=True)))
def test_step_likelihood_and_simulator_map_and_lower_for_cuda(model, data, method):
    model, batch = bound(model, data, method), cx.stack([data, data])
    plan = model.plan(batch, method)
    assert hash(plan) == hash(model.plan(data, method))

    def run(key, model, data):
        state, tuning = model.initialise(key, data, plan)
        sampler = model.sampler(data, plan, tuning)
        assert isinstance(sampler, blackjax.base.SamplingAlgorithm)
        assert set(state.position) == set(model.free)
        # The runner scans, so it fails unless a step keeps the state's structure, shapes and types.
        state, (_, info) = blackjax.util.run_inference_algorithm(
            key, sampler, 2, initial_position=state.position
        )
        outputs = [info.acceptance_rate, info.logdensity, info.is_nonfinite, info.overflow]
        simulation = model.simulate(key, state.position, data, 64)
        assert type(simulation.data) is type(data)
        if has(model, "_log_likelihood") and not getattr(plan, "events", 0):
            outputs.append(jax.grad(model.log_likelihood)(state.position, data, plan))
        return outputs, jax.tree.leaves(simulation)

    keys = jax.random.split(jax.random.key(0))
    leaves, structure = jax.tree.flatten((model, batch))
    mapped = jax.vmap(run, (0, None, 0))
    outputs, _ = assert_lowers(
        lambda keys, leaves: mapped(keys, *structure.unflatten(leaves)), keys, leaves
    )
    assert [output.shape for output in outputs[:4]] == [(2, 2)] * 4


def empty_slices(jaxpr):
    """Yield the lines that take an empty slice of a concatenation; see `interior`."""
    joined = {x for eqn in jaxpr.eqns if eqn.primitive.name == "concatenate" for x in eqn.outvars}
    for eqn in jaxpr.eqns:
        is_empty = eqn.primitive.name == "slice" and not eqn.outvars[0].aval.size
        if is_empty and any(eqn.invars[0] is x for x in joined):
            yield source_info_util.summarize(eqn.source_info)
        for inner in jaxprs_in_params(eqn.params):
            yield from empty_slices(inner)


@pytest.mark.slow
@pytest.mark.parametrize("has_terms", [False, True])
@pytest.mark.parametrize(("model", "data", "method"), list(cases(every_method=False)))
def test_data_with_no_gap_leave_no_empty_slice(model, data, method, has_terms):
    data = cx.Events(data.times, data.window) if data is EVENTS else EVENTS.binned(2)
    if has_terms and hasattr(model, "terms"):
        model = model._replace(terms=(cx.terms.Harmonics(4),))
    model = model.bind(data)
    plan = model.plan(data, method)

    def run(key, model, data):
        state, tuning = model.initialise(key, data, plan)
        state = model.sampler(data, plan, tuning).step(key, state)[0]
        path = model.path(state, data, plan, tuning)
        path = model.draw_path(key, state.position, data, plan) if path is None else path
        return path, model.simulate(key, state.position, data, 64)

    traced = jax.make_jaxpr(run)(jax.random.key(0), model, data.padded())
    assert set(empty_slices(traced.jaxpr)) == set()


@pytest.mark.slow
@pytest.mark.parametrize(("model", "data", "method"), list(cases(every_method=True)))
def test_a_kernel_that_needs_a_key_to_start_can_be_swapped_in(model, data, method):
    model, sizes = bound(model, data, method), []
    plan = model.plan(data, method)

    def kernel(logdensity_fn, dimension):
        sizes.append(dimension)
        algorithm = blackjax.dynamic_hmc(logdensity_fn, 0.1, np.ones(dimension))

        def step(key, state):
            jax.random.poisson(key, 1.0)  # It refuses every generator but JAX's own.
            return algorithm.step(key, state)

        return algorithm._replace(step=step)

    def step(key):
        state, tuning = model.initialise(key, data, plan)
        return model.sampler(data, plan, tuning, kernel).step(key, state)[1].acceptance_rate

    if method in WEIGHED:
        with pytest.raises(ValueError, match="takes no kernel") as caught:
            jax.eval_shape(step, jax.random.key(0))
        assert "use method='importance'" not in str(caught.value)
        return
    assert jax.eval_shape(step, jax.random.key(0)).shape == ()
    assert sizes or not model.free


class Counted(cx.sequential.Gamma):
    def sample(self, key):
        return super().sample(key) + jax.random.poisson(key, 0.0)


class Started(cx.diffusion.OU):
    def sample_default_start(self, key):
        return super().sample_default_start(key) + jax.random.poisson(key, 0.0)


class Drawn(dist.LogNormal):
    def sample(self, key, sample_shape=()):
        return super().sample(key, sample_shape) + jax.random.poisson(key, 0.0)


@pytest.mark.parametrize(
    "model",
    [cx.Renewal(Counted()), cx.DiffusionCox(Started(Drawn())), cx.MarkovModulated(2, Drawn())],
)
def test_a_users_class_gets_keys_that_all_of_jax_random_takes(model):
    def draw(key):
        return model.bind(EVENTS).simulate_prior(as_splitmix(key), EVENTS, 64)[1].overflow

    assert jax.eval_shape(draw, jax.random.key(0)).shape == ()


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_float32_is_refused(model):
    data = EVENTS if cx.Events in model._takes else COUNTS
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        model.bind(data).simulate_prior(jax.random.key(0), data, 64)
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        model.bind(data).warmup(jax.random.key(0), data, None)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "data", "method"), list(cases(every_method=False)))
def test_the_whole_workflow(model, data, method, tmp_path):
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore", category=cx.FitWarning):
        fit = cx.fit(model, data, chains=2, draws=200, warmup=150)
        fit.save(tmp_path / "fit.nc")
        loaded = cx.load(tmp_path / "fit.nc", model)
        missed, ahead = fit.impute(), fit.forecast(112)
        assert str(loaded) == str(fit)
        assert set(fit.posterior) == set(model.free)
        assert np.array_equal(loaded.impute().counts, missed.counts)
        assert missed.counts.shape == ahead.counts.shape == (2, 200)
        for prediction, (start, end) in ((missed, data.gaps[0]), (ahead, (110, 112))):
            times = np.concatenate(prediction.events.ravel())
            assert times.size == prediction.counts.sum() > 0
            assert start <= times.min() <= times.max() <= end
        if not has(model, "intensity"):
            return
        rates = fit.intensity([109.5, 100.5])
        assert rates.shape == (2, 200, 2)
        assert rates.dtype == np.float64
        assert np.array_equal(loaded.intensity([109.5, 100.5]), rates)
        # The compensator: given a path, the mean of a count is the integral of the intensity.
        exposure = 1.5 if data is COUNTS else 1.0
        excess = (ahead.counts - exposure * ahead.integrated(110, 112))[~ahead.censored]
        assert abs(excess.mean()) < 4 * excess.std() / np.sqrt(excess.size)
        assert fit.plot(forecast=ahead).get_ylabel()
