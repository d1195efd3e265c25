"""Advice in closed loop: true stocks are surveyed, refitted and managed by each rule in turn.

The true stocks are simulated here in NumPy, apart from jaxfish. Every few years our rule calls
`jaxfish.advise` on all its data, with every default, and the other two rules get the fit that
`advise` would choose. In between, each follows the survey, scaled to its last fit.
"""

import argparse
import concurrent.futures
import copy
import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from timing import machine, report

import jaxfish
from jaxfish.advice.assessment import assess
from jaxfish.advice.options import ices_catch
from jaxfish.advice.policies import rule
from jaxfish.advice.strategies import FEEDBACK_RULE
from jaxfish.advice.terms import Terms
from jaxfish.advice.trial import benchmarks_of
from jaxfish.fitting.state_space.forecast import ices_share

HISTORY, STEPS = 35, 16
LIMIT, DISCOUNT = 0.2, 0.05  # as `advise` has them by default
INDEX_SD, CATCH_SD, IMPLEMENTATION_SD = 0.15, 0.05, 0.1
TRUTHS = ("as modelled", "late peak", "autocorrelated", "ages")
Quota = Callable[[float], float]  # from an estimate of the stock


class Surplus:
    """Pella and Tomlinson's, with K = 1,000. Its noise may carry over from year to year."""

    def __init__(self, rng: np.random.Generator, shape: float, memory: float) -> None:
        self.fmsy, self.sigma = rng.uniform(0.12, 0.35), rng.uniform(0.08, 0.2)
        self.shape, self.memory, self.biomass, self.lasting = shape, memory, 900.0, 0.0
        self.msy = self.fmsy * 1000 * shape ** (1 / (1 - shape))

    def year(self, rate: Callable[[float], float], rng: np.random.Generator) -> float:
        n, catch, shocks = self.shape, 0.0, rng.standard_normal(STEPS) / STEPS**0.5
        if self.memory:
            self.lasting = self.memory * self.lasting + (1 - self.memory**2) ** 0.5 * shocks.sum()
            shocks = np.full(STEPS, self.lasting / STEPS)
        for shock in self.sigma * shocks:
            fishing = rate(self.biomass)
            growth = n * self.fmsy / (n - 1) * (1 - (self.biomass / 1000) ** (n - 1))
            catch += fishing * self.biomass / STEPS
            self.biomass *= np.exp((growth - fishing - self.sigma**2 / 2) / STEPS + shock)
        return catch


class Ages:
    """Fifteen ages and Beverton-Holt recruits, scaled to an unfished exploitable mass of 1,000."""

    def __init__(self, rng: np.random.Generator) -> None:
        age, self.mortality, self.steepness = (
            np.arange(1, 16),
            rng.uniform(0.2, 0.35),
            rng.uniform(0.6, 0.9),
        )
        weight, self.selected = (1 - np.exp(-0.3 * age)) ** 3, 1 / (1 + np.exp(6 - 2 * age))
        self.exposed, self.eggs = weight * self.selected, weight / (1 + np.exp(8 - 2 * age))
        self.recruits = 1000 / (self._per_recruit(0) @ self.exposed)
        self.numbers = self.recruits * self._per_recruit(0)
        self.spawners = self.numbers @ self.eggs
        self.msy, self.fmsy = max((self._yield(rate), rate) for rate in np.linspace(0.01, 1, 100))

    def _per_recruit(self, rate: float) -> np.ndarray:
        deaths = self.mortality + rate * self.selected
        alive = np.exp(deaths - np.cumsum(deaths))
        return np.append(alive[:-1], alive[-1] / -np.expm1(-deaths[-1]))

    def _yield(self, rate: float) -> float:
        deaths, h = self.mortality + rate * self.selected, self.steepness
        ratio = self.recruits * self._per_recruit(rate) @ self.eggs / self.spawners
        recruits = self.recruits * (4 * h * ratio - 1 + h) / (5 * h - 1) / ratio
        return (
            recruits * rate * self.exposed @ (self._per_recruit(rate) * -np.expm1(-deaths) / deaths)
        )

    @property
    def biomass(self) -> float:
        return self.numbers @ self.exposed

    def year(self, rate: Callable[[float], float], rng: np.random.Generator) -> float:
        catch, h, share = 0.0, self.steepness, self.numbers @ self.eggs / self.spawners
        for _ in range(STEPS):
            fishing = rate(self.biomass)
            catch += fishing * self.biomass / STEPS
            self.numbers = self.numbers * np.exp(
                -(self.mortality + fishing * self.selected) / STEPS
            )
        born = (
            self.recruits
            * 4
            * h
            * share
            / (1 - h + (5 * h - 1) * share)
            * rng.lognormal(-0.125, 0.5)
        )
        self.numbers = np.r_[born, self.numbers[:-2], self.numbers[-2:].sum()]
        return catch


def advised(table: jaxfish.CatchData) -> tuple[jaxfish.Fit, Quota] | None:
    """The strategy that `advise` recommends, if any. Its first quota is the catch advised."""
    advice = jaxfish.advise(table)
    if (best := advice.recommended) is None:
        return None
    own: Any = best.settings
    benchmarks = benchmarks_of(advice.fit, advice.terms)

    def quota(stock: float) -> float:
        rate = own.get("F")
        if best.name == FEEDBACK_RULE:
            numbers = [[rate, own["closed_below"], own["full_above"] - own["closed_below"]]]
            rate = rule(np.array(numbers), stock / benchmarks.capacity)
        return own["catch"] if rate is None else float(benchmarks.catch_at(rate, stock))

    np.testing.assert_allclose(quota(advice.fit.biomass[-1]), advice.next_catch, 1e-6, 1e-9)
    return advice.fit, quota


def standard_rule(table: jaxfish.CatchData, is_ices: bool) -> tuple[jaxfish.Fit, Quota] | None:
    """The ICES rule, or else the catch at Fmsy."""
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        fit = assess(table, {}, pool).fit
    if not fit.ok:
        return None
    # Of the terms, the benchmarks read only the cap on the catch, which these rules do not use.
    benchmarks = benchmarks_of(
        fit, Terms(1, 0, DISCOUNT, 30, LIMIT, 0.1, 0, 0, False, 0, 0, 1, None)
    )
    fmsy, bmsy = fit.derived["fmsy"], fit.derived["bmsy"]
    if not is_ices:
        return fit, lambda stock: float(benchmarks.catch_at(fmsy, stock))

    def unbuffered(stock: float) -> float:
        return float(benchmarks.catch_at(fmsy * ices_share(stock / bmsy), stock))

    buffer = ices_catch(fit, fmsy) / float(benchmarks.catch_at(fmsy, fit.biomass[-1]))
    return fit, lambda stock: buffer * unbuffered(stock)


RULES = {
    "ours": advised,
    "ICES rule": functools.partial(standard_rule, is_ices=True),
    "Fmsy": functools.partial(standard_rule, is_ices=False),
}


def managed(truth: str, seed: int, years: int, every: int) -> dict[str, Any] | None:
    """Each rule's yield and value over MSY, whether the stock fell, and the share of assessments
    that gave no advice; under the same noise. None for a stock that starts below the limit."""
    rng = np.random.default_rng([seed, TRUTHS.index(truth)])
    shape, memory = 4 if truth == "late peak" else 2, 0.6 * (truth == "autocorrelated")
    first = Ages(rng) if truth == "ages" else Surplus(rng, shape, memory)
    history = np.interp(np.arange(HISTORY), [0, 18, 26, HISTORY], [0.2, 1.5, 0.9, 0.9])
    past = []
    for share in history * np.exp(np.cumsum(0.05 * rng.standard_normal(HISTORY))):
        index = first.biomass * rng.lognormal(0, INDEX_SD)
        past.append(
            (first.year(lambda _, F=share * first.fmsy: F, rng) * rng.lognormal(0, CATCH_SD), index)
        )
    if first.biomass < 1000 * LIMIT:
        return None

    results = {}
    for name, assessed in RULES.items():
        stock, noise, data = copy.deepcopy((first, rng, past))
        catches, failures, lowest, fit = [], [], np.inf, None
        for year in range(years):
            index, found = stock.biomass * noise.lognormal(0, INDEX_SD), None
            if year % every == 0:
                catch, survey = np.transpose([*data, (np.nan, index)])
                table = jaxfish.CatchData(np.arange(len(catch)), catch, {"survey": survey})
                found = assessed(table)
                failures.append(found is None)
            # With no new advice the last rule stands, and with none at all, the last catch.
            if found is not None:
                fit, quota = found
                wanted = quota(fit.biomass[-1])
            else:
                wanted = past[-1][0] if fit is None else quota(index / fit.parameters["q"])
            landed = wanted * noise.lognormal(-(IMPLEMENTATION_SD**2) / 2, IMPLEMENTATION_SD)
            catches.append(stock.year(lambda mass, C=landed: min(C / mass, 4 * first.fmsy), noise))
            data.append((catches[-1] * noise.lognormal(0, CATCH_SD), index))
            lowest = min(lowest, stock.biomass)
        weights = np.exp(-DISCOUNT * np.arange(years))
        results[name] = (
            np.mean(catches) / first.msy,
            weights @ catches / first.msy,
            lowest < 1000 * LIMIT,
            np.mean(failures),
        )
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stocks", type=int, default=60, help="of each kind")
    parser.add_argument("--truths", nargs="+", choices=TRUTHS, default=TRUTHS)
    parser.add_argument("--years", type=int, default=20, help="of management")
    parser.add_argument("--every", type=int, default=5, help="years between assessments")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    given, rows = parser.parse_args(), []
    jaxfish.configure()
    for truth in given.truths:
        run = functools.partial(managed, truth, years=given.years, every=given.every)
        with concurrent.futures.ThreadPoolExecutor(given.threads) as pool:
            found = [each for each in pool.map(run, range(given.stocks)) if each]
        for name in RULES if found else ():
            catch, value, risk, failed = np.mean([each[name] for each in found], axis=0)
            rows.append(
                {"truth": truth, "rule": name, "stocks": len(found), "yield": catch, "value": value}
                | {"risk": risk, "risk_error": np.sqrt(risk * (1 - risk) / len(found))}
                | {"no_advice": failed}
            )
            print(rows[-1], file=sys.stderr)
    report({"machine": machine(), "closed loop": rows}, as_json=given.json)


if __name__ == "__main__":
    main()
