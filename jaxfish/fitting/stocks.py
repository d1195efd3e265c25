"""Many stocks, each fitted on its own, with a row of results for each."""

import concurrent.futures
import os
from collections.abc import Mapping
from typing import Any

from jaxfish.core.errors import InputError
from jaxfish.core.status import Status
from jaxfish.core.text import progress_bar
from jaxfish.fitting.data import CatchData
from jaxfish.fitting.diagnostics import warnings
from jaxfish.fitting.options import FitOptions
from jaxfish.fitting.run import fit_with
from jaxfish.fitting.study import padded

ESTIMATES = ("msy", "b_bmsy", "f_fmsy")


def fit_stocks(
    stocks: Mapping[str, CatchData | InputError], model: str = "schaefer", **keywords: Any
) -> list[dict[str, Any]]:
    """Stocks of similar length are padded to share a program. The first of each length compiles it,
    and then the rest run side by side."""
    options = FitOptions(**keywords, is_padded=True)
    firsts: dict[tuple[int, int], str] = {}
    for name, data in stocks.items():
        if isinstance(data, CatchData):
            firsts.setdefault((padded(len(data.years) + 1), len(data.indices)), name)
    rows = {}
    with (
        progress_bar(len(stocks), "Fitting", "stock") as bar,
        concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool,
    ):
        for names in (list(firsts.values()), [n for n in stocks if n not in firsts.values()]):
            for row in pool.map(lambda name: _row(name, stocks[name], model, options), names):
                rows[row["stock"]] = row
                bar.update()
    return [rows[name] for name in stocks]


def _row(
    name: str, data: CatchData | InputError, model: str, options: FitOptions
) -> dict[str, Any]:
    try:
        if isinstance(data, InputError):
            raise data
        result = fit_with(data, model, options)
    except InputError as error:
        return {"stock": name, "status": Status.INVALID_INPUT.label, "message": str(error)}
    row = {"stock": name, "status": Status(int(result.status)).label, "message": result.message}
    if not result.ok:
        return row
    return row | {
        **result.derived,
        "nll": result.nll,
        "parameters": result.parameters,
        "intervals": {key: result._estimate.interval(key, 0.95) for key in ESTIMATES},
        "warnings": warnings(result._estimate, tries_all_starts=False),
    }
