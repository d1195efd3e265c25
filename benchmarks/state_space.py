"""The state-space fit: its speed, and how often its intervals hold the truth."""

import argparse
import collections
import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from timing import machine, report, timed

import jaxfish
from jaxfish.core.text import progress_bar

STEPS = 16
DESIGNS = ("as modelled", "fished down")


def simulated_stock(
    seed: int, years: int = 40, design: str = "fished down"
) -> tuple[jaxfish.CatchData, dict[str, float]]:
    """A Schaefer stock with process error; and its true stochastic MSY and final B/Bmsy.

    One "as modelled" has a random walk of log F, and errors in its index like those in its growth.
    One "fished down" is taken to 1.2 to 2 times Fmsy and then eased, with jitter from year to year,
    and its index errs about twice as much.
    """
    rng = np.random.default_rng(seed)
    r, capacity, sdb = rng.uniform(0.25, 0.8), 1000.0, rng.uniform(0.05, 0.15)
    peak, eased, sdi = rng.uniform(1.2, 2), rng.uniform(0.5, 1), rng.uniform(0.1, 0.25)
    trend = np.interp(
        np.arange(years * STEPS) / STEPS % 40, [0, 22, 30, 40], [0.2, peak, eased, eased]
    )
    wander = np.repeat(0.1 * rng.standard_normal(years), STEPS)
    if design == "as modelled":
        sdi, trend, wander = (
            sdb,
            0.6,
            np.cumsum(0.15 / STEPS**0.5 * rng.standard_normal(len(trend))),
        )
    fishing, x = r / 2 * trend * np.exp(wander), [np.log(0.9 * capacity)]
    for rate, shock in zip(fishing, rng.standard_normal(len(fishing)), strict=True):
        growth = r * (1 - np.exp(x[-1]) / capacity) - rate - sdb**2 / 2
        x.append(x[-1] + growth / STEPS + sdb * shock / STEPS**0.5)
    biomass = np.exp(x[:-1])
    catch = (fishing * biomass).reshape(years, STEPS).mean(axis=1) * rng.lognormal(0, 0.05, years)
    index = 0.01 * biomass[::STEPS] * rng.lognormal(0, sdi, years)
    fmsy = r / 2
    truth = {
        "msy": r * capacity / 4 * (1 - sdb**2 / (fmsy * (2 - fmsy))),
        "b_bmsy": biomass[-1] / (capacity / 2 * (1 - sdb**2 / (fmsy * (2 - fmsy) ** 2))),
    }
    return jaxfish.CatchData(1980 + np.arange(years), catch, {"index": index}), truth


def cpu_seconds(function: Callable[[], Any]) -> float:
    seconds = []
    for _ in range(3):
        start = time.process_time()
        function()
        seconds.append(time.process_time() - start)
    return min(seconds)


def speed(data: jaxfish.CatchData) -> dict[str, Any]:
    def fitted(data: jaxfish.CatchData) -> jaxfish.Fit:
        result = jaxfish.fit(data, "state-space")
        assert result.ok and result.intervals()
        return result

    def reviewed() -> None:
        result = fitted(data)
        result.retrospective(5)
        result.hindcast(7)

    compiled = timed(lambda: fitted(data).nll).compile
    short, long = (
        sum(cpu_seconds(lambda: fitted(simulated_stock(seed, years)[0])) for seed in range(3))  # noqa: B023
        for years in (30, 300)
    )
    return {
        "years": len(data.years),
        "compile_seconds": compiled,
        "fit_cpu_seconds": cpu_seconds(lambda: fitted(data)),
        "with_peels_and_hindcast": cpu_seconds(reviewed),
        "with_checklist": cpu_seconds(lambda: fitted(data).checklist()),
        "300_years_over_30": long / short,
    }


def coverage(stocks: int, design: str) -> list[dict[str, Any]]:
    """Of 95% intervals: among fits that pass the whole checklist, and among wider sets."""
    groups: dict[str, list[Any]] = {name: [] for name in ("accepted", "converged", "schaefer")}
    with progress_bar(stocks, "Fitting", "stock") as bar:
        for seed in range(stocks):
            data, truth = simulated_stock(seed, design=design)
            ours, plain = jaxfish.fit(data, "state-space"), jaxfish.fit(data, depletion="free")
            counted = (ours.checklist().passed, ours.ok, plain.ok)
            for held, result, counts in zip(
                groups.values(), (ours, ours, plain), counted, strict=True
            ):
                ends = result.intervals() if counts else {}
                held += (
                    [[ends[n][0] <= x <= ends[n][1] for n, x in truth.items()]] if counts else []
                )
            bar.update()
    return [
        {
            "design": design,
            "fits": name,
            "share": len(held) / stocks,
            **dict(zip(truth, np.mean(held, 0), strict=True)),
        }
        for name, held in groups.items()
    ]


def profile_interval(fit: jaxfish.Fit, name: str) -> tuple[float, float]:
    """An end that the profile does not find leaves the interval open on that side."""
    low, high = fit.profile(name).interval
    return np.nan_to_num(low), np.nan_to_num(high, nan=np.inf)


# Each kind of interval, as a function of a fit and then of a quantity's name.
INTERVALS: dict[str, Callable[[jaxfish.Fit], Callable[[str], tuple[float, float]]]] = {
    "hessian": lambda fit: fit.intervals().__getitem__,
    "bootstrap": lambda fit: fit.bootstrap().interval,
    "profile": lambda fit: functools.partial(profile_interval, fit),
    # One short chain, since the default four would take minutes for each stock.
    "sample": lambda fit: fit.sample(300, chains=1, warmup=150).interval,
}


def interval_coverage(stocks: int, kinds: list[str]) -> list[dict[str, Any]]:
    """Of each kind of 95% interval, over every fit that converges, on stocks "as modelled" that no
    other part of this script uses. `width` is the median ratio of an interval's ends, and `open` is
    the share that lack an end."""
    found: dict[tuple[str, str], list[tuple[float, ...]]] = collections.defaultdict(list)
    with progress_bar(stocks, "Fitting", "stock") as bar:
        for seed in range(2000, 2000 + stocks):
            data, truth = simulated_stock(seed, design="as modelled")
            fit = jaxfish.fit(data, "state-space")
            for kind in kinds if fit.ok else ():
                interval = INTERVALS[kind](fit)
                # B/Bmsy depends on the states, so it has no profile.
                for name in ("msy",) if kind == "profile" else truth:
                    found[kind, name].append((truth[name], *interval(name)))
            bar.update()
    rows = []
    for (kind, name), each in found.items():
        true, low, high = np.transpose(each)
        with np.errstate(divide="ignore"):
            width = high / low
        rows.append(
            {
                "intervals": kind,
                "of": name,
                "fits": len(each),
                "coverage": np.mean((low <= true) & (true <= high)),
                "width": np.median(width),
                "open": np.mean(np.isinf(width)),
            }
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="a catch table to time. Default: 23 simulated years")
    parser.add_argument("--stocks", type=int, default=300, help="for the coverage")
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS)
    parser.add_argument("--intervals", nargs="+", choices=INTERVALS, help="only their coverage")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    given = parser.parse_args()
    jaxfish.configure(cache=False)
    if given.intervals:
        report({"coverage": interval_coverage(given.stocks, given.intervals)}, as_json=given.json)
        return
    data = jaxfish.read_catches(given.data) if given.data else simulated_stock(0, 23, DESIGNS[0])[0]
    record: dict[str, Any] = {"machine": machine(), "speed": speed(data)}
    if given.stocks:
        record["coverage"] = [row for each in given.designs for row in coverage(given.stocks, each)]
    report(record, as_json=given.json)


if __name__ == "__main__":
    main()
