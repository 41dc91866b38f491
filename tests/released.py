"""The models and data behind the saved fits in `files`; format 1 is from commit b7c773b.

Never rewrite those files: they stand for the ones that users have saved. `answers.json` holds what
their writer read from each.
"""

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import coxjax as cx
from coxjax.switching import Constant, Line, Varying

TIMES = 100 + np.array([0.7, 1.9, 2.3, 3.4, 3.8, 4.1, 4.45, 4.9, 5.5, 6.1, 8.2, 8.4, 9.1, 9.9])
EVENTS = cx.Events(TIMES, window=(100, 110), gaps=[(106.5, 108)])
COUNTS = cx.Counts([1, 1, 1, 2, 3, 1, np.nan, np.nan, 2, 2], 100 + np.arange(11), exposure=1.5)
CASES = {
    "diffusion_marginal": (cx.DiffusionCox(), EVENTS, "marginal"),
    "diffusion_counts": (cx.DiffusionCox(), COUNTS, "joint"),
    "switching": (cx.Switching([Constant(Varying(dist.Gamma(3, 2))), Line()]), EVENTS, "ffbs"),
    "markov_modulated": (cx.MarkovModulated(2), EVENTS, "marginal"),
    "epidemic": (cx.Epidemic(), COUNTS, "marginal"),
    "poisson_driven": (cx.PoissonDriven(), EVENTS, "marginal"),
    "log_gaussian": (cx.LogGaussian([cx.log_gaussian.Trend()]), COUNTS, "joint"),
    "renewal": (cx.Renewal(cx.sequential.Erlang(2)), EVENTS, "regenerate"),
    "pairwise": (cx.Pairwise(2.0, 0.5, radius=0.3), EVENTS, "metropolis"),
}
STEPS = pd.DataFrame({"x": [1.0, -1.0, 0.5], "exposure": [1.0, 2.0, 0.5]}, [100.0, 103.0, 109.0])
STEPPED = cx.Events(
    TIMES,
    (100, 110),
    EVENTS.gaps,
    exposure=STEPS["exposure"],
    covariates=STEPS[["x"]],
    resolution=0.05,
)
TERMS = [cx.terms.Covariate("x"), cx.terms.Harmonics(4)]
CASES_2 = {
    "diffusion": (cx.DiffusionCox(terms=TERMS, background=None), STEPPED, "joint"),
    "log_gaussian": (cx.LogGaussian(TERMS, dispersion=None), STEPPED.binned(1), "joint"),
}
SHIFTS = cx.Counts(
    [3, 7, 4, 9, 6, 12, 5, 11, 8, 15, 7, 13],
    np.arange(13),
    covariates={"shift": 6 * ["day", "night"], "heat": np.cos(np.arange(12))},
)
CASES_3 = {
    "rounded": (cx.DiffusionCox(), cx.datasets.coal(), "importance"),
    "smooth": (
        cx.SmoothCox([cx.terms.Factor("shift"), cx.terms.Spline("heat", size=4)]),
        SHIFTS,
        "importance",
    ),
    "laplace": (
        cx.DiffusionCox(cx.diffusion.Brownian(), terms=[cx.terms.PowerLaw(delay=1.0)]),
        SHIFTS,
        "laplace",
    ),
}


def answers(fit):
    """What a fit says, as JSON values."""
    found = {
        "method": fit.plan.method,
        "warnings": fit.warnings,
        "priors": {name: type(prior).__name__ for name, prior in fit.model.priors.items()},
        "window": list(fit.data.window),
        "gaps": [list(gap) for gap in fit.data.gaps],
        "entries": list(fit.summary().index),
    }
    numbers = {
        "total": fit.data.total,
        "summary": fit.summary().to_numpy(),
        "path_draws": fit.path_draws,
        "log_prior": fit.model.log_prior({k: x[0, 0] for k, x in fit.posterior.items()}),
        **{f"stats.{name}": np.mean(x) for name, x in fit.stats.items()},
        **{
            f"paths.{name}": np.sum(np.where(np.isfinite(x), x, 0))
            for name, x in fit.paths._asdict().items()
            if x is not None
        },
    }
    if not isinstance(fit.model, cx.Pairwise):
        numbers["intensity"] = fit.intensity(fit.data.window)
    return found | {"numbers": {k: np.asarray(x, float).tolist() for k, x in numbers.items()}}
