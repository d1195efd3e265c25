"""Advice in closed loop: true stocks are surveyed, refitted and managed by each rule in turn.

The true stocks are simulated here in NumPy, apart from jaxfish. Every few years a rule gets a new
state-space fit of all its data. In between it follows the survey, scaled to that fit.
"""

import argparse
import concurrent.futures
import copy
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from timing import machine, report

import jaxfish
from jaxfish.advice.assessment import state_space_fit
from jaxfish.advice.policies import rule
from jaxfish.advice.run import terms_for
from jaxfish.advice.strategies import FEEDBACK_RULE, OPTIMUM, choose, compare
from jaxfish.advice.terms import Terms
from jaxfish.advice.trial import benchmarks_of, make_trial
from jaxfish.fitting.state_space.forecast import forecast, ices_share

HISTORY, YEARS, EVERY, STEPS = 35, 20, 5, 16
LIMIT, CAP, DISCOUNT = 0.2, 0.1, 0.05
INDEX_SD, CATCH_SD, IMPLEMENTATION_SD = 0.15, 0.05, 0.1
TERMS = Terms(
    1, 0, DISCOUNT, YEARS, LIMIT, CAP, 0.1, INDEX_SD, True, 0, IMPLEMENTATION_SD, 1, None, True
)
TRUTHS = ("as modelled", "late peak", "autocorrelated", "ages")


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


def quota_rule(name: str, fit: jaxfish.Fit) -> Callable[[float], float]:
    """From an estimate of the stock to a quota."""
    terms = terms_for(fit, TERMS)
    benchmarks, fmsy = benchmarks_of(fit, terms), fit.derived["fmsy"]
    if name == "Fmsy":
        return lambda stock: float(benchmarks.catch_at(fmsy, stock))
    if name == "ICES rule":
        ahead, bmsy = forecast(fit._estimate, fmsy), fit.derived["bmsy"]
        buffer = ahead.ices_fractile / ahead.catch
        return lambda stock: (
            buffer * float(benchmarks.catch_at(fmsy * ices_share(stock / bmsy), stock))
        )
    best = choose(compare(make_trial(fit, fit.bootstrap(4096).draws, terms, sets=2), [OPTIMUM]))
    own: Any = {"catch": 0.0} if best is None else best.settings

    def quota(stock: float) -> float:
        rate = own.get("F")
        if best is not None and best.name == FEEDBACK_RULE:
            numbers = [[rate, own["closed_below"], own["full_above"] - own["closed_below"]]]
            rate = rule(np.array(numbers), stock / benchmarks.capacity)
        return own["catch"] if rate is None else float(benchmarks.catch_at(rate, stock))

    return quota


def managed(truth: str, seed: int) -> dict[str, Any] | None:
    """Each rule's yield and value over MSY, and whether the stock fell; under the same noise. None
    for a stock whose history left it below the limit, or with no fit."""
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
    for name in ("ours", "ICES rule", "Fmsy"):
        stock, noise, data, catches, lowest, fit = (
            *copy.deepcopy((first, rng, past)),
            [],
            np.inf,
            None,
        )
        for year in range(YEARS):
            index = stock.biomass * noise.lognormal(0, INDEX_SD)
            if year % EVERY == 0:
                catch, survey = np.transpose([*data, (np.nan, index)])
                table = jaxfish.CatchData(np.arange(len(catch)), catch, {"survey": survey})
                found = state_space_fit(table)[1]
                if found is not None and found.ok:
                    fit, quota = found, quota_rule(name, found)
                if fit is None:
                    return None
            estimate = (
                fit.biomass[-1]
                if fit is found and year % EVERY == 0
                else index / fit.parameters["q"]
            )
            landed = quota(estimate) * noise.lognormal(
                -(IMPLEMENTATION_SD**2) / 2, IMPLEMENTATION_SD
            )
            catches.append(stock.year(lambda mass, C=landed: min(C / mass, 4 * first.fmsy), noise))
            data.append((catches[-1] * noise.lognormal(0, CATCH_SD), index))
            lowest = min(lowest, stock.biomass)
        weights = np.exp(-DISCOUNT * np.arange(YEARS))
        results[name] = (
            np.mean(catches) / first.msy,
            weights @ catches / first.msy,
            lowest < 1000 * LIMIT,
        )
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stocks", type=int, default=60, help="of each kind")
    parser.add_argument("--truths", nargs="+", choices=TRUTHS, default=TRUTHS)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    given, rows = parser.parse_args(), []
    jaxfish.configure()
    for truth in given.truths:
        with concurrent.futures.ThreadPoolExecutor(given.threads) as pool:
            found = [
                each
                for each in pool.map(managed, [truth] * given.stocks, range(given.stocks))
                if each
            ]
        for name in found[0]:
            catch, value, risk = np.mean([each[name] for each in found], axis=0)
            rows.append(
                {"truth": truth, "rule": name, "stocks": len(found), "yield": catch, "value": value}
                | {"risk": risk, "risk_error": np.sqrt(risk * (1 - risk) / len(found))}
            )
            print(rows[-1], file=sys.stderr)
    report({"machine": machine(), "closed loop": rows}, as_json=given.json)


if __name__ == "__main__":
    main()
