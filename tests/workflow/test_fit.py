import threading

import blackjax
import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import coxjax as cx
from coxjax.numerics._random import as_key, as_splitmix
from coxjax.workflow import _fit
from coxjax.workflow.results import _diagnostics
from coxjax.workflow.running import _draws, _messages, _runner
from coxjax.workflow.running._seeds import Use, key_words
from tests.support import assert_mean
from tests.workflow.toy import SHORT, Toy, compilations, events, posterior_mean, prior


def same_draws(first, second):
    return np.array_equal(first.posterior["rate"], second.posterior["rate"])


def test_posterior_and_paths_match_quadrature(fit):
    assert fit.posterior["rate"].shape == (4, 400)
    assert_mean(fit.posterior["rate"], posterior_mean(lambda rate, level: rate, 30, 8))
    # The product is right only if each path is paired with its own parameters.
    assert_mean(fit.intensity(101)[..., 0], posterior_mean(np.multiply, 30, 8))
    assert fit.warnings == []


def test_stats_hold_the_scalars_and_tuning_stops_after_warm_up(fit):
    assert set(fit.stats) == {"acceptance_rate", "logdensity", "is_nonfinite", "overflow", "steps"}
    assert (fit.stats["steps"] == 20).all()


def test_fit_is_the_public_warm_up_and_steps(fit):
    model, data, plan = fit.model, fit.data, fit.plan

    @jax.jit
    def first_draw(words):
        key = as_splitmix(as_key(words))
        state, tuning = model.warmup(key, data, plan, 20)
        key = jax.random.split(jax.random.fold_in(jax.random.split(key)[1], 20))[0]
        return model.sampler(data, plan, tuning).step(key, state)[0].position["rate"]

    words = key_words((0,), Use.CHAINS, 4)
    assert first_draw(words[2]) == pytest.approx(fit.posterior["rate"][2, 0])


def test_seed_decides_the_draws_and_chunks_do_not(fit, monkeypatch, capsys):
    assert not same_draws(fit, cx.fit(Toy(prior()), events(), seed=1, **SHORT))
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(_runner, "_CHUNK_SECONDS", 0.0)
    again = cx.fit(Toy(prior()), events(), progress=True, **SHORT)
    assert "Compiling" in capsys.readouterr().err
    assert same_draws(fit, again)
    np.testing.assert_array_equal(fit.paths.level, again.paths.level)


def test_a_long_fit_takes_several_cores_and_keeps_its_draws(fit, monkeypatch):
    threads, advance = set(), _runner.advance_chains

    def watched(*arguments, **named):
        threads.add(threading.current_thread())
        return advance(*arguments, **named)

    monkeypatch.setattr(_runner, "advance_chains", watched)
    monkeypatch.setattr(_runner, "_LONG_SECONDS", 0.0)
    monkeypatch.setattr(_fit, "cores", lambda: 3)
    with compilations() as compiled:
        assert same_draws(fit, cx.fit(Toy(prior()), events(), **SHORT))
    assert len(threads) > 1
    assert compiled == []


def test_similar_data_and_other_settings_compile_nothing(fit):
    fit.intensity([101, 102])
    other = cx.Events(
        ["2020-01-03T00:00Z"],
        ("2020-01-01T00:00Z", "2020-01-09T00:00Z"),
        [("2020-01-04", "2020-01-05")],
    )
    with compilations() as compiled:
        again = cx.fit(Toy(prior(3.0)), other, seed=5, draws=400, warmup=7, paths=90)
        repr(again), again.intensity(["2020-01-02"])
    assert compiled == []
    with compilations() as compiled:
        cx.fit(Toy(prior()), events(), draws=333)
    assert compiled == []


def test_float32_outside_changes_nothing(fit):
    with jax.enable_x64(False):
        again = cx.fit(Toy(prior()), events(), **SHORT)
        rates = again.intensity([101])
        assert not jax.config.jax_enable_x64
    assert same_draws(fit, again)
    assert type(rates) is np.ndarray
    np.testing.assert_array_equal(rates, fit.intensity([101]))


@pytest.mark.parametrize("need", [{"need": 0.25}, {"late_need": 8}])
def test_overflow_repeats_the_same_draws_with_more_room(fit, need):
    roomy = cx.fit(Toy(prior(), **need), events(), **SHORT)
    assert roomy.plan.room == 8
    assert same_draws(fit, roomy)


def test_overflow_restarts_early_and_gives_up_with_a_remedy(monkeypatch):
    monkeypatch.setattr("coxjax.workflow._choice.MOST_ENLARGEMENTS", 1)
    with pytest.raises(RuntimeError, match=r"room=8.*narrow"):
        cx.fit(Toy(prior(), need=1e9), events(), draws=400, warmup=10**12)


def test_paths_are_thinned_evenly_and_within_a_budget(fit, monkeypatch):
    thinned = cx.fit(Toy(prior()), events(), paths=4, **SHORT)
    assert thinned.path_draws.tolist() == [99, 199, 299, 399]
    np.testing.assert_array_equal(thinned.intensity(101), fit.intensity(101)[:, 99::100])
    monkeypatch.setattr(_draws, "_PATH_BYTES", 4 * 40 * 7)
    assert cx.fit(Toy(prior()), events(), **SHORT).paths.level.shape == (4, 7)
    with pytest.raises(ValueError, match="paths=0"):
        cx.fit(Toy(prior()), events(), paths=0, **SHORT).intensity(101)


def test_lazy_paths_are_right_cached_and_grown():
    lazy = cx.fit(Toy(prior(), path_need=8), events(), method="lazy", **SHORT)
    assert_mean(lazy.intensity(101)[..., 0], posterior_mean(np.multiply, 30, 8))
    assert lazy.paths is lazy.paths
    assert lazy.paths.spare.shape == (4, 400, 8)


def test_summary_agrees_with_numpy_and_blackjax(fit):
    draws, row = fit.posterior["rate"], fit.summary(prob=0.5).loc["rate"]
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.25, 0.75])]
    np.testing.assert_allclose(row[["mean", "sd", "25%", "75%"]], expected)
    assert row["r_hat"] == pytest.approx(float(jax.jit(blackjax.diagnostics.rhat)(draws)))
    assert row["mcse"] == pytest.approx(draws.std() / 40, rel=0.15)  # Independent draws.
    assert "rate ~ Gamma(6, 3)" in repr(fit)


def test_one_warning_holds_every_complaint():
    with pytest.warns(cx.FitWarning) as caught:
        bad = cx.fit(Toy(prior(), bias=0, trouble=0.1), events(17), **SHORT)
    assert [warning.filename for warning in caught] == [__file__]
    for words in ("never moved in rate", "NaN density", "Seventeen"):
        assert words in str(caught[0].message)
        assert words in repr(bad)
    assert len(bad.warnings) == 3


def complaints(model, posterior, **stats):
    noise = np.random.default_rng(0).normal(size=(4, 400))
    stats = {"logdensity": noise, "is_nonfinite": noise > 9, "acceptance_rate": noise**2} | stats
    draws = _draws.Draws.thinned(posterior, stats, None, np.arange(0), 1)
    mixing = _diagnostics.mixing_of(model, posterior, stats, {})
    return " ".join(_diagnostics.complaints(mixing, draws, 500))


def test_poor_mixing_and_divergences_are_named():
    noise, model = np.random.default_rng(1).normal(size=(4, 400)), Toy(prior())
    assert complaints(model, {"rate": noise}) == ""
    assert "R-hat" in complaints(model, {"rate": noise + np.arange(4)[:, None] / 3})
    assert "ESS" in complaints(model, {"rate": np.repeat(noise[:, :40], 10, axis=1)})
    assert "diverged" in complaints(model, {"rate": noise}, is_divergent=noise > 3)
    assert "never moved" in complaints(model, {"rate": noise * (np.arange(4) > 0)[:, None]})


def test_cut_and_incomputable_proposals_are_named_when_frequent_and_other_modes_always():
    noise, model = np.random.default_rng(1).normal(size=(4, 400)), Toy(prior())
    for flag, words in (
        ("is_truncated", "step limit"),
        ("is_incomputable", "could not be computed"),
    ):
        assert complaints(model, {"rate": noise}, **{flag: noise > 3}) == ""
        message = complaints(model, {"rate": noise}, **{flag: noise > 1})
        assert words in message
        assert f"{np.sum(noise > 1)} of 1,600" in message
    assert complaints(model, {"rate": noise}, other_modes=0 * noise) == ""
    assert "2 other modes" in complaints(model, {"rate": noise}, other_modes=2 * (noise > 3))


def test_a_slow_fit_says_so_once_and_keeps_its_draws(fit, monkeypatch, capsys):
    monkeypatch.setattr(_messages, "_PACE_SECONDS", 0.0)
    monkeypatch.setattr(_messages, "_LONG_SECONDS", 0.0)
    assert same_draws(fit, cx.fit(Toy(prior()), events(), **SHORT))
    assert capsys.readouterr().err.count("more minutes. For a quicker one, try a shorter") == 1


def test_entries_constant_by_construction_raise_no_alarm():
    class Factor(cx.core.Model):
        factor: object = cx.core.parameter(ndim=2)

    model, factor = Factor(dist.LKJCholesky(2)), np.zeros((4, 400, 2, 2))
    factor[..., 0, 0], factor[..., 1, :] = 1, np.random.default_rng(2).normal(size=(4, 400, 2))
    assert complaints(model, {"factor": factor}) == ""
    factor[..., 1, 0] = 0.5
    assert "never moved in factor[1, 0]," in complaints(model, {"factor": factor})


def test_with_no_free_parameter_the_density_is_diagnosed():
    drift, flat = np.linspace(0, 1, 1600).reshape(4, 400), np.zeros((4, 400))
    assert "logdensity" in complaints(Toy(2.0), {}, logdensity=drift)
    assert complaints(Toy(2.0), {}, logdensity=flat) == ""
    assert "never moved" in complaints(Toy(2.0), {}, logdensity=flat, acceptance_rate=flat)
    fixed = cx.fit(Toy(2.0), events(), **SHORT)
    assert fixed.posterior == {}
    assert_mean(fixed.intensity(101)[..., 0], 2 * 34 / 20)


def test_too_few_draws_warn():
    with pytest.warns(cx.FitWarning, match="too few"):
        assert np.isnan(cx.fit(Toy(prior()), events(), draws=1, warmup=0).summary().r_hat).all()


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"model": Toy}, TypeError, "Call it"),
        ({"model": events()}, TypeError, "order of the arguments"),
        ({"data": [1.0, 2.0]}, TypeError, "cx.Events"),
        ({"data": cx.stack([events()])}, ValueError, "fit_many"),
        ({"method": "nuts"}, ValueError, "'direct', 'lazy'"),
        ({"chains": 0}, ValueError, "chains=0"),
        ({"draws": 10.5}, ValueError, "draws=10.5"),
        ({"seed": None}, ValueError, "seed=None"),
        ({"mesh": 2}, TypeError, "jax.sharding.Mesh"),
        ({"draws": 10**13}, MemoryError, "fewer draws"),
        ({"chains": 10**13}, MemoryError, "or chains"),
    ],
)
def test_bad_arguments_get_a_remedy(arguments, error, words):
    with pytest.raises(error, match=words):
        cx.fit(**{"model": Toy(), "data": events()} | arguments)


def test_a_plan_too_large_is_refused(monkeypatch):
    monkeypatch.setattr(Toy, "enlarged", lambda self, plan, tuning: type(plan)("direct", 10**13))
    with pytest.raises(MemoryError, match="room=10000000000000"):
        cx.fit(Toy(prior(), need=1), events(), **SHORT)


@pytest.mark.slow
@pytest.mark.reference
def test_fit_takes_a_kernel():
    """With one state the rate is constant, and its posterior is Gamma(2 + 191, 1 + 112)."""
    sizes, model = [], cx.MarkovModulated(1, dist.Gamma(2.0, 1.0))

    def kernel(logdensity_fn, dimension):
        sizes.append(dimension)
        return blackjax.mala(logdensity_fn, 0.8)

    fit = cx.fit(model, cx.datasets.coal(), kernel=kernel)
    assert set(sizes) == {1}
    assert_mean(fit.posterior["levels"], 193 / 113)
    with pytest.raises(TypeError, match="Give a function that makes the algorithm"):
        cx.fit(model, cx.datasets.coal(), kernel=kernel(None, 1))
