"""`fit`: a model's parameters from data."""

import contextvars
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfish.core.distributions import Distribution
from jaxfish.core.errors import InputError, default, whole_number
from jaxfish.core.precision import require_precision
from jaxfish.fitting.data import CatchData, with_closures
from jaxfish.fitting.estimate import find_estimate
from jaxfish.fitting.observation_error import ObservationErrorFit
from jaxfish.fitting.problem_study import estimate_problem, problem_study
from jaxfish.fitting.result import Fit
from jaxfish.fitting.search import TOLERANCE
from jaxfish.fitting.space import Constraints
from jaxfish.fitting.state_space import estimate as state_space
from jaxfish.fitting.state_space.result import StateSpaceFit
from jaxfish.fitting.state_space.study import state_space_study
from jaxfish.fitting.stock_study import stock_study, with_stock_starts
from jaxfish.integration.integrators import as_integrator
from jaxfish.models.problem import Problem, require_problem

STATE_SPACE = "state-space"
# Set while many stocks are fitted, so that those of similar length share a compiled program.
SHOULD_PAD = contextvars.ContextVar("should_pad", default=False)
_UNFISHED, _AS_READ, _USUAL_STARTS = default(1.0), default(0.0), default(64)


def fit(
    data: Any,
    model: str | Problem = "schaefer",
    *,
    time: str = "continuous",
    depletion: float | str = _UNFISHED,
    driver: str = "catch",
    timing: float | Mapping[str, float] = _AS_READ,
    estimate: Sequence[str] = (),
    relative: Sequence[str] = (),
    fixed: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    priors: Mapping[str, Distribution | None] | None = None,
    starts: int = _USUAL_STARTS,
    seed: int = 0,
    substeps: int = 8,
    integrator: Any = None,
    closed: str | Sequence[int] = (),
) -> Fit:
    """Maximise the likelihood of log observed = log (q state) + normal error, times any priors.

    Args:
        data: A `CatchData`. For a `Problem`, a data frame or mapping with a column of times and
            one for each observed state; the problem's time zero is the first of them.
        model: "schaefer", "fox", "pella-tomlinson", "state-space", which adds errors in the
            biomass, in F and in the catches, or a `Problem` with any model.
        time: "continuous", or "annual" steps.
        depletion: The first year's biomass over K, or "free" to estimate it, as the state-space
            model does by default.
        driver: What is taken as exact: the "catch", or the "effort".
        timing: When in the year the indices are taken, from 0 to 1: one number, or one by name.
            Default: as the data say, or else 0.
        estimate: For a `Problem`, the names to estimate, such as "r", "A[1,2]" and "initial".
        relative: For a `Problem`, the states that are observed only up to a catchability.
        fixed: Values to hold, by name.
        bounds: (low, high) by name.
        priors: A `LogNormal`, `Normal` or `Uniform` by name. None switches off one of the
            state-space model's own.
        starts: How many starts to search from. The state-space model's default is one, and ten more
            if that fails.
        seed: For the starts.
        substeps: Steps between observations. More are taken if these prove too few.
        integrator: For a `Problem`, a Diffrax solver or its name. Default: RK4.
        closed: The years in which there was no fishing: a list, a text such as "2007-2009,2015",
            or "zeros" for every year whose catch is zero. Without it the state-space model takes
            a catch of zero as unknown.
    """
    require_precision("the fit's tolerance", TOLERANCE**2)
    count = whole_number("starts", starts, 1, 4096)
    seed = whole_number("seed", seed, 0, 2**32 - 1)
    substeps = whole_number("substeps", substeps, 1, 256)
    constraints = Constraints(fixed or {}, bounds or {}, priors or {})
    options: dict[str, Any] = {"time": time, "driver": driver, "depletion": depletion}
    options["timing"] = timing
    given = [name for name, value in options.items() if value != (fit.__kwdefaults__ or {})[name]]
    if not isinstance(model, str):
        require_problem(model)
        given += ["closed"] * bool(np.size(closed))
        if given:
            raise InputError(f"{given[0]} is for surplus-production models, not for a Problem")
        search = (substeps, count, seed, as_integrator(integrator))
        pose = functools.partial(
            problem_study, data, model, estimate, relative, constraints, *search
        )
        return _result(ObservationErrorFit, data, estimate_problem(pose))

    if not isinstance(data, CatchData):
        raise InputError(
            f"the {model} model needs a CatchData, not {type(data).__name__}; "
            "use jaxfish.read_catches(source)"
        )
    if integrator is not None:
        raise InputError("integrator is for the fit of a Problem")
    if estimate or relative:
        raise InputError("estimate and relative are for a Problem; here, use fixed to hold some")
    model, options["timing"] = model.strip().lower(), None if timing is _AS_READ else timing
    data, is_closed = with_closures(data, closed)
    if model != STATE_SPACE:
        options |= {"substeps": substeps, "should_pad": SHOULD_PAD.get()}
        study = with_stock_starts(stock_study(data, model, constraints, **options), count, seed)
        return _result(ObservationErrorFit, data, find_estimate(study))

    if wrong := {"time", "driver"}.intersection(given):
        raise InputError(f"{min(wrong)} is not for the state-space model")
    if isinstance(depletion, str) and depletion != "free":
        raise InputError(f"depletion must be a positive number or 'free', not {depletion!r}")
    if depletion is not _UNFISHED and depletion != "free":
        constraints = constraints._replace(fixed={**constraints.fixed, "depletion": depletion})
    posed = state_space_study(data, constraints, options["timing"], is_closed)
    found = state_space.find_estimate(posed, 1 if starts is _USUAL_STARTS else count, seed)
    return _result(StateSpaceFit, data, found)


def _result(kind: Any, data: Any, estimate: Any) -> Fit:
    return kind(np.asarray(estimate.best.status, np.int32), data, estimate, {})
