"""The futures of a fitted stock, on which strategies are tuned and judged."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.advice.policies import Benchmarks, Management, Numbers, QuotaRule, constant
from jaxfish.advice.stock import FASTEST_GROWTH, QuotaStock
from jaxfish.advice.terms import Terms
from jaxfish.fitting.result import Fit
from jaxfish.fitting.state_space.forecast import forecast
from jaxfish.integration.advance import Stepping
from jaxfish.integration.roll_out import Policy
from jaxfish.integration.steps import substeps_for_rate
from jaxfish.models.problem import Problem
from jaxfish.policies.evaluation import FAR_ABOVE, Evaluator, Futures
from jaxfish.policies.risk import tuning_cap
from jaxfish.studies.design import Members, count, take

CEILING = 4  # A fleet chasing a quota fishes at most this many times Fmsy or today's F.
_SET, _SETS = 1024, 8
_RECENT_YEARS, _UNLIMITED = 3, 1e6


class Sample(NamedTuple):
    """Futures under a policy. Their risk counts from the end of the year `first_year`, from 1."""

    futures: Futures
    management: Management
    first_year: np.ndarray


class Projection(NamedTuple):
    """The last axis is the futures'. Money is discounted, and paths start today."""

    profit: Array
    terminal_value: Array
    depletion: Array
    biomass: Array
    catch: Array
    margins: Array


@dataclasses.dataclass(frozen=True)
class Projector:
    """The evaluator, applied to a quota rule. Called, it gives what `maximise_capped` asks for."""

    evaluator: Evaluator

    def __call__(self, numbers: Array, sample: Sample) -> tuple[Array, Array]:
        found = self.project(numbers, sample)
        years = 1 + np.arange(len(found.margins))[:, None]
        margins = jnp.where(years >= sample.first_year, found.margins, FAR_ABOVE)
        return found.profit + found.terminal_value, margins

    @eqx.filter_jit
    def project(self, numbers: Numbers, sample: Sample) -> Projection:
        futures, management = sample.futures, sample.management
        stocks = self.evaluator.lanes(futures)

        def act(year: Array, t: Array, seen: Array, last: Array) -> Array:
            # The manager sees how the stock changes, and never learns by how much today's is off.
            estimate = management.benchmarks.stock * seen[0] / stocks.initial[0]
            return management.quota(numbers, year, estimate, last[0])[None]

        years = jnp.arange(futures.problem.intervals)
        value, margins, path = self.evaluator(Policy(act, years), futures)
        biomass, landed = path.state[:, 0], path.state[:, 1]
        return Projection(
            value - path.terminal_value, path.terminal_value, biomass / stocks.get("K"), biomass,
            jnp.diff(landed, axis=0), margins[1:, 0],
        )  # fmt: skip


@dataclasses.dataclass(frozen=True)
class Trial:
    """`tuning` and `fresh` each have `draws` draws of the stock, and noise of their own.

    For a stock that must rebuild, `first_year` is that from whose end the cap holds.
    """

    terms: Terms
    benchmarks: Benchmarks
    projector: Projector
    tuning: list[Futures]
    fresh: list[Futures]
    draws: int
    last_catch: float
    recent_catch: float
    first_year: int = 1

    @property
    def cap(self) -> float:
        """To tune to: far enough inside the cap that fresh futures seldom fall outside it."""
        return tuning_cap(self.terms.risk, max(self.draws // 8, 1))

    def management(self, policy: QuotaRule, is_limited: bool) -> Management:
        change = self.terms.max_change if is_limited else None
        limit = np.asarray(_UNLIMITED if change is None else change, float)
        return Management(np.asarray(policy, np.int32), limit, self.benchmarks)

    def samples(self, management: Management, sets: list[Futures]) -> list[Sample]:
        return [Sample(each, management, np.asarray(self.first_year)) for each in sets]

    def project(self, management: Management, numbers: Numbers, sets: list[Futures]) -> Projection:
        parts = [self.projector.project(numbers, each) for each in self.samples(management, sets)]
        return jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *parts)

    def catch_at(self, share_of_fmsy: float) -> float:
        """In the coming year."""
        closed = self.management(QuotaRule.CONSTANT_EFFORT, False)
        return self.next_catch(closed, constant(self.terms.horizon, share_of_fmsy))

    def next_catch(self, management: Management, numbers: Numbers) -> float:
        return float(_first_quota(management, numbers, np.asarray(self.last_catch)))


@jax.jit
def _first_quota(management: Management, numbers: Numbers, last: np.ndarray) -> Array:
    return management.quota(numbers, 0, management.benchmarks.stock, jnp.asarray(last))


def risks_from_each_year(found: Projection) -> np.ndarray:
    """The share of futures that are below the limit at the end of that year or any later one."""
    return np.logical_or.accumulate(~(found.margins >= 0)[::-1])[::-1].mean(axis=1)


def benchmarks_of(fit: Fit, terms: Terms) -> Benchmarks:
    point, fmsy, stock = fit.parameters, fit.derived["fmsy"], fit.biomass[-1]
    unit, is_state_space = (
        min(fit.msy, 3 * np.nanmax(fit.data.catch)),
        fit._has_process_error,
    )
    numbers = (fmsy, unit, stock, point["K"], point["r"], point["shape"], is_state_space, 1)
    benchmarks = Benchmarks(*(np.asarray(x, float) for x in (*numbers, terms.catch_cap)))
    if not is_state_space:
        return benchmarks
    ratio = forecast(fit._estimate, fmsy).catch / jax.jit(Benchmarks.catch_at)(
        benchmarks, fmsy, stock
    )
    return benchmarks._replace(calibration=np.asarray(ratio))


def make_trial(fit: Fit, draws: Members | None, terms: Terms, sets: int = _SETS) -> Trial:
    point, known = fit.parameters, fit.data.catch[np.isfinite(fit.data.catch)]
    fmsy, stock, benchmarks = fit.derived["fmsy"], fit.biomass[-1], benchmarks_of(fit, terms)
    ceiling = CEILING * fmsy * max(1, fit.derived["f_fmsy"], terms.catch_cap / 2)
    noise = terms.uncertainty * np.array([terms.estimate_noise, terms.implementation_noise])
    values: Any = (
        point["r"],
        point["K"],
        point["shape"],
        terms.uncertainty * terms.recruitment_noise,
    )
    values += (terms.price, terms.cost, ceiling, terms.discount)
    model = QuotaStock(*values)
    problem = Problem(
        model, initial=[stock, 0], horizon=terms.horizon, intervals=terms.horizon,
        discount=terms.discount, upper=1e6 * point["K"], control=known[-1],
        floor=terms.limit * point["K"],
    )  # fmt: skip
    # Each substep is two of RK4: accurate for a typical draw, and stable for the fastest.
    rates = np.atleast_1d(point["r"] if draws is None else draws["r"])
    fastest = min(np.quantile(rates, 0.995), FASTEST_GROWTH) + ceiling
    substeps = substeps_for_rate(max(np.median(rates) + 2 * fmsy, fastest / 4), 1, most=32)

    rng, keys = (
        np.random.default_rng([terms.seed, 1]),
        iter(jax.random.split(jax.random.key(terms.seed), 2 * sets)),
    )
    if draws is None:
        size, independent = 1, 1
        tuning = fresh = [Futures(problem, {}, next(keys), noise)]
    else:
        members: Members = {name: draws[name] for name in ("r", "K", "shape") if name in draws}
        members |= {
            "initial1": np.maximum(draws["initial"], 1e-9 * draws["K"]),
            "floor1": terms.limit * draws["K"],
        }
        if terms.has_estimated_noise:
            members["sigma"] = draws["sigma"]
        size, independent = _SET, min(count(members) // 2, _SET * sets)
        halves = (
            np.resize(half + 2 * rng.permutation(count(members) // 2), sets * size).reshape(
                sets, -1
            )
            for half in (0, 1)
        )
        tuning, fresh = (
            [Futures(problem, take(members, rows), next(keys), noise) for rows in half]
            for half in halves
        )
    projector = Projector(Evaluator(size, Stepping(substeps=substeps)))
    recent = float(known[-_RECENT_YEARS:].mean())
    trial = Trial(
        terms, benchmarks, projector, tuning, fresh, independent, float(known[-1]), recent
    )
    return dataclasses.replace(trial, first_year=_rebuilding_year(trial))


def _rebuilding_year(trial: Trial) -> int:
    """1, unless the stock is below its limit, or uses up half the cap on risk with no fishing. It
    then gets twice as long to come back under the cap as a closure would take."""
    terms, closed = trial.terms, trial.management(QuotaRule.CONSTANT_EFFORT, False)
    risks = risks_from_each_year(trial.project(closed, constant(terms.horizon, 0), trial.tuning))
    # The last years alone would pass for any stock, as they leave so little time in which to fall.
    depletion = trial.benchmarks.stock / trial.benchmarks.capacity
    latest = max(1, 3 * terms.horizon // 4)
    for enough in (terms.risk / 2, trial.cap):
        if (is_back := risks[:latest] <= enough).any():
            quickest = 1 + int(is_back.argmax())
            is_sound = quickest == 1 and enough < trial.cap and depletion >= terms.limit
            return 1 if is_sound else min(2 * quickest, latest)
    return 1
