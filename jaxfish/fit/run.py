"""`fit`: a model's parameters from data."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp

from jaxfish.core.errors import InputError, whole_number
from jaxfish.core.runtime import require_precision
from jaxfish.ensemble.distributions import Distribution
from jaxfish.fit.data import CatchData
from jaxfish.fit.estimate import find_estimate
from jaxfish.fit.problem_study import problem_study
from jaxfish.fit.result import Fit
from jaxfish.fit.search import TOLERANCE
from jaxfish.fit.space import Constraints
from jaxfish.fit.stock_study import stock_study, with_stock_starts
from jaxfish.models.problem import Problem, require_problem
from jaxfish.simulate.integrators import as_integrator


def fit(
    data: Any,
    model: str | Problem = "schaefer",
    *,
    time: str = "continuous",
    depletion: float | str = 1.0,
    driver: str = "catch",
    timing: float | Mapping[str, float] = 0.0,
    estimate: Sequence[str] = (),
    relative: Sequence[str] = (),
    fixed: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    priors: Mapping[str, Distribution] | None = None,
    starts: int = 64,
    seed: int = 0,
    substeps: int = 8,
    integrator: Any = None,
) -> Fit:
    """Maximise the likelihood of log observed = log (q state) + normal error, times any priors.

    Args:
        data: A `CatchData`. For a `Problem`, a data frame or mapping with a column of times and
            one for each observed state; the problem's time zero is the first of them.
        model: "schaefer", "fox", "pella-tomlinson", or a `Problem` with any model.
        time: "continuous", or "annual" steps.
        depletion: The first year's biomass over K, or "free" to estimate it.
        driver: What is taken as exact: the "catch", or the "effort".
        timing: When in the year the indices are taken, from 0 to 1: one number, or one by name.
        estimate: For a `Problem`, the names to estimate, such as "r", "A[1,2]" and "initial".
        relative: For a `Problem`, the states that are observed only up to a catchability.
        fixed: Values to hold, by name.
        bounds: (low, high) by name.
        priors: A `LogNormal`, `Normal` or `Uniform` by name.
        starts: How many starts to search from.
        seed: For the starts.
        substeps: Steps between observations. More are taken if these prove too few.
        integrator: For a `Problem`, a Diffrax solver or its name. Default: RK4.
    """
    require_precision("the fit's tolerance", TOLERANCE**2)
    starts = whole_number("starts", starts, 1, 4096)
    seed = whole_number("seed", seed, 0, 2**32 - 1)
    substeps = whole_number("substeps", substeps, 1, 256)
    constraints = Constraints(fixed or {}, bounds or {}, priors or {})
    options: dict[str, Any] = {
        "time": time,
        "depletion": depletion,
        "driver": driver,
        "timing": timing,
    }
    if isinstance(model, str):
        if not isinstance(data, CatchData):
            raise InputError(
                f"the {model} model needs a CatchData, not {type(data).__name__}; "
                "use jaxfish.read_catches(source)"
            )
        if integrator is not None:
            raise InputError("integrator is for the fit of a Problem")
        if estimate or relative:
            raise InputError(
                "estimate and relative are for a Problem; here, use fixed to hold some"
            )
        study = stock_study(data, model.strip().lower(), constraints, substeps=substeps, **options)
        study = with_stock_starts(study, data.catch, starts, seed)
    else:
        require_problem(model)
        for name, value in options.items():
            if value != (fit.__kwdefaults__ or {})[name]:
                raise InputError(f"{name} is for surplus-production models, not for a Problem")
        study = problem_study(
            data,
            model,
            estimate,
            relative,
            constraints,
            substeps,
            starts,
            seed,
            as_integrator(integrator),
        )
    found = find_estimate(study)
    return Fit(jnp.asarray(int(found.best.status), jnp.int32), data, found)
