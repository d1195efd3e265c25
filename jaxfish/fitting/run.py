"""`fit`: a model's parameters from data."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from jaxfish.core.distributions import Distribution
from jaxfish.core.errors import InputError
from jaxfish.core.precision import require_precision
from jaxfish.fitting.any_model.run import estimate_problem
from jaxfish.fitting.any_model.table import Columns
from jaxfish.fitting.data import CatchData, with_closures
from jaxfish.fitting.estimate import Estimate, find_estimate
from jaxfish.fitting.options import FitOptions, none_unless_given
from jaxfish.fitting.result import Fit
from jaxfish.fitting.search import TOLERANCE
from jaxfish.fitting.state_space.study import STATE_SPACE, state_space_study
from jaxfish.fitting.stock_study import stock_study
from jaxfish.integration.integrators import Integrator
from jaxfish.models.features import admit
from jaxfish.models.problem import Problem


@none_unless_given("depletion", "timing", "starts")
def fit(
    data: CatchData | Columns,
    model: str | Problem = "schaefer",
    *,
    time: str = "continuous",
    depletion: float | str | None = 1.0,
    driver: str = "catch",
    timing: float | Mapping[str, float] | None = 0.0,
    estimate: Sequence[str] = (),
    relative: Sequence[str] = (),
    fixed: Mapping[str, float | Sequence[float]] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    priors: Mapping[str, Distribution | None] | None = None,
    starts: int | None = 64,
    seed: int = 0,
    substeps: int = 8,
    integrator: Integrator | str | None = None,
    closed: str | Sequence[int] = (),
    inputs: Mapping[str, str] | None = None,
    observe: Mapping[str, str] | None = None,
    process_error: bool = False,
    start: str | None = None,
    progress: bool = True,
) -> Fit:
    """Maximise the likelihood of log observed = log (q state) + normal error, times any priors.

    Args:
        data: A `CatchData`. For a `Problem`, a data frame or mapping with a column of times, the
            first of which is the problem's time zero. Columns that are named for a state, a
            control, a parameter or STATE_catch need no `inputs` or `observe`.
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
        inputs: For a `Problem`, the column that drives each control or parameter, from a row's time
            until the next row's: `{"E": "effort"}`.
        observe: For a `Problem`, what each column measures: `{"cpue": "k*x"}` at the row's time, or
            `{"landings": "total(q*E*x)"}` summed over the row. A name that the model lacks is a
            positive scale to estimate.
        process_error: For a `Problem`, let its own noise act between the rows, and integrate the
            states out.
        start: Whether `Fit.problem` starts at the "last" row's state or at the "first". Default:
            the last, unless the fit is only of columns of states with no process error.
        progress: Show the time and the stage on standard error, once a `Problem`'s fit proves long.

    Returns:
        A `Fit`, which prints its estimates, intervals and warnings.

    Example:
        >>> stock = fit(read_catches("example"))
        >>> round(stock.msy, -3)
        5000.0
    """
    options = FitOptions(
        time, depletion, driver, timing, estimate, relative, fixed, bounds, priors, starts, seed,
        substeps, integrator, closed, inputs, observe, process_error, start, progress,
    )  # fmt: skip
    return fit_with(data, model, options)


def fit_with(data: CatchData | Columns, model: str | Problem, options: FitOptions) -> Fit:
    require_precision("the fit's tolerance", TOLERANCE**2)
    if not isinstance(model, str):
        admit("fit", model)
        if given := options.those_for_stocks():
            raise InputError(f"{given[0]} is for surplus-production models, not for a Problem")
        return _result(data, estimate_problem(cast(Columns, data), model, options))

    if not isinstance(data, CatchData):
        raise InputError(
            f"the {model} model needs a CatchData, not {type(data).__name__}; "
            "use jaxfish.read_catches(source)"
        )
    if options.integrator is not None:
        raise InputError("integrator is for the fit of a Problem")
    if options.estimate or options.relative:
        raise InputError("estimate and relative are for a Problem; here, use fixed to hold some")
    if options.inputs or options.observe or options.start:
        raise InputError("inputs, observe and start are for the fit of a Problem")
    if options.process_error:
        raise InputError('process_error is for a Problem; for a stock, use the model "state-space"')
    model, (data, is_closed) = model.strip().lower(), with_closures(data, options.closed)
    if model != STATE_SPACE:
        return _result(data, find_estimate(stock_study(data, model, options)))
    if wrong := {"time", "driver"}.intersection(options.those_for_stocks()):
        raise InputError(f"{min(wrong)} is not for the state-space model")
    return _result(data, find_estimate(state_space_study(data, is_closed, options)))


def _result(data: CatchData | Columns, estimate: Estimate) -> Fit:
    return Fit(np.asarray(estimate.best.status, np.int32), data, estimate, {})
