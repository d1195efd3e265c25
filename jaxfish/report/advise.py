"""`advise`: from a catch table to advice and its report, in one call."""

import os
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from jaxfish.advice.result import Advice
from jaxfish.advice.run import evaluate_strategies
from jaxfish.advice.terms import Terms
from jaxfish.core.errors import InputError
from jaxfish.fitting.any_model.table import Columns
from jaxfish.fitting.data import CatchData
from jaxfish.fitting.options import none_unless_given
from jaxfish.io.catches import read_catches
from jaxfish.io.files import FilePath
from jaxfish.io.folders import ResultFolder


@none_unless_given("recruitment_noise")
def advise(
    data: CatchData | FilePath | Columns,
    *,
    price: float = 1.0,
    cost: float = 0.0,
    discount: float = 0.05,
    horizon: int = 30,
    limit: float = 0.2,
    risk: float = 0.1,
    recruitment_noise: float | None = 0.1,
    estimate_noise: float = 0.2,
    uncertainty: bool = True,
    seed: int = 0,
    out: FilePath | None = None,
    implementation_noise: float = 0.1,
    catch_cap: float = 1.0,
    max_change: float | None = None,
    **options: Any,
) -> Advice:
    """Fit a stock, and find the harvest with the highest present value under a cap on risk.

    A year's profit is price x catch - cost x F, where F is the fishing rate: catch over biomass.

    Args:
        data: A `CatchData`, or anything that `read_catches` takes.
        price: Money for each unit of catch, in the table's own unit of catch.
        cost: Money for a year of fishing at F = 1: the fleet's yearly cost over today's F.
        discount: The continuous discount rate a year, as a share: 0.05 is 5%.
        horizon: The years to look ahead.
        limit: The stock to stay above, as a share of the unfished stock K.
        risk: The cap on the chance of being below the limit at the end of any of those years.
        recruitment_noise: The log-scale standard deviation of each year's shock to the stock.
            Default: a state-space fit's own process error, or else 0.1.
        estimate_noise: The log-scale standard deviation of the error in each year's estimate of the
            stock, on which a strategy acts.
        uncertainty: False takes the point estimates as true, and turns off every noise.
        seed: The same seed gives the same advice.
        out: A folder for `report.html`, `result.json` and tables.
        implementation_noise: The log-scale standard deviation of each year's catch about its quota.
        catch_cap: The catch advised is at most the catch at this many times Fmsy.
        max_change: The most that the quota may change in a year, as a share. Default: no limit.
        options: For `fit`. Without `model`, `time`, `depletion` or `driver`, the state-space model
            is used if its fit is sound.

    Returns:
        An `Advice`, which prints its warnings, the catch advised and the strategies compared.

    Example:
        >>> advice = advise("example", price=2, cost=20_000, discount=0.05, out="advice")
        >>> round(advice.next_catch, -3)
        3000.0
    """
    terms = Terms(
        price, cost, discount, horizon, limit, risk,
        0.1 if recruitment_noise is None else recruitment_noise, estimate_noise,
        bool(uncertainty), seed, implementation_noise, catch_cap, max_change,
        has_estimated_noise=recruitment_noise is None,
    )  # fmt: skip
    if not isinstance(options.get("model", ""), str):
        raise InputError(
            "advice needs a surplus-production model: schaefer, fox, pella-tomlinson or state-space"
        )
    inputs = [Path(data)] if isinstance(data, str | os.PathLike) else []
    with nullcontext() if out is None else ResultFolder(Path(out), "advise", inputs) as folder:
        advice = evaluate_strategies(
            data if isinstance(data, CatchData) else read_catches(data), terms, options
        )
        if folder is not None:
            from jaxfish.report.files import write_advice  # Matplotlib is slow to import.

            write_advice(advice, folder.scratch)
    return advice
