"""`optimize_feedback`: the best rule from state to control, under noise and uncertainty."""

import concurrent.futures
import dataclasses
import functools
import itertools
import numbers
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxfish.core.errors import InputError, unknown, whole_number
from jaxfish.core.status import Status, is_traced
from jaxfish.core.text import progress_bar
from jaxfish.integration.advance import Stepping
from jaxfish.integration.integrators import Integrator, as_integrator
from jaxfish.integration.steps import (
    ACCURATE,
    CONTINUOUS_FEEDBACK,
    MAX_SUBSTEPS,
    Attempt,
    excess_of,
    first_substeps,
    refine,
)
from jaxfish.integration.switches import switch_notes
from jaxfish.models.contract import is_pulsed
from jaxfish.models.expressions import check
from jaxfish.models.features import admit
from jaxfish.models.problem import Problem
from jaxfish.models.syntax import Expression, parse
from jaxfish.policies.evaluation import Evaluator, Futures, has_floor
from jaxfish.policies.ranges import ControlRange, control_range, widened
from jaxfish.policies.result import LEVELS, Candidate, Feedback
from jaxfish.policies.risk import standard_error, tuning_cap
from jaxfish.policies.rules import KINDS, SIMPLE_KINDS, Rule
from jaxfish.policies.samples import split_for_judging, valid_members
from jaxfish.policies.scores import Score, score
from jaxfish.policies.starts import starting_rules
from jaxfish.policies.training import STEPS_A_ROUND, Trainer
from jaxfish.studies.design import Vary

_CHUNK, _VALIDATION, _DRAWS = 500, 2000, 16_384
_NEGLIGIBLE = 2e-3  # Training stops its paths where discounting leaves this share.
_STEPS_IN_A_BATCH = 80_000  # About so many integration steps go into each gradient.
_MOST_EXTENSIONS, _MOST_WIDENINGS, _ENOUGH_GAIN = 3, 6, 1e-3
_MOST_STEPS_A_PATH = 200_000


class _Opening(NamedTuple):
    """What training starts from. `money` is the size of the best constant policy's profit."""

    evaluator: Evaluator
    starts: dict[str, Rule]
    money: float


class _Trained(NamedTuple):
    """A rule, its scores on the futures that choose among the rules and on fresh ones, and how its
    training ended."""

    rule: Rule
    validated: Score
    fresh: Score
    status: Status


def optimize_feedback(
    problem: Problem,
    vary: Vary | None = None,
    *,
    rules: str | Sequence[str] = KINDS,
    risk: float | None = None,
    collapse: float | str | None = None,
    observation_error: float = 0.0,
    hold: bool | None = None,
    stationary: bool = False,
    steps: int = 400,
    paths: int = 10_000,
    seed: int = 0,
    substeps: int | None = None,
    integrator: Integrator | str | None = None,
    progress: bool = True,
) -> Feedback:
    """Train rules from state to control for the most expected discounted profit, and compare them.

    Args:
        problem: What to solve. Its model's noise and shocks are drawn anew for every path.
        vary: Uncertain parameters, as for `ensemble`. The rule does not see them.
        rules: The kinds to train: "constant", "escapement", "hockey-stick" and "network".
        risk: The cap on the share of paths that ever fall below the problem's floors. Default:
            0.05, or none with `collapse`.
        collapse: End a path where it falls below a floor, at this cost: a number, or text in `t`.
        observation_error: The log-scale standard deviation of the error in what the rule sees.
        hold: Whether a decision stands for a whole interval. Default: only with pulses or
            observation error; otherwise the rule acts continuously.
        stationary: Give the network the state alone. By default it is also given the season and the
            time left to the horizon.
        steps: The number of Adam steps in the first round of training the network. Simple rules
            take half as many.
        paths: The number of fresh futures on which the figures are measured.
        seed: The same seed gives the same rule.
        substeps: Steps in each interval. Default: from the model's fastest rate.
        integrator: A Diffrax solver or its name, for the drift. Default: RK4.
        progress: Count the steps on standard error, once the run has taken a few seconds.

    Returns:
        A `Feedback`. Its `policy` is the best rule, and `rules` has each kind's profit and risk.

    Example:
        >>> problem = load_scenario("noisy-stock").problem.set(horizon=20, intervals=20)
        >>> found = optimize_feedback(problem, rules=["constant", "hockey-stick"], paths=2000)
        >>> found.policy.kind
        'hockey-stick'
    """
    admit("optimize_feedback", problem)
    if is_traced(problem):
        raise InputError(
            "optimize_feedback cannot run inside jit, vmap or grad, but its policy can"
        )
    kinds = _kinds(rules)
    cap, ending = _terms(problem, risk, collapse, observation_error)
    rounds = -(-whole_number("steps", steps, 1, 10**6) // STEPS_A_ROUND)
    paths = _CHUNK * -(-whole_number("paths", paths, 2, 10**7) // _CHUNK)
    holds = bool(is_pulsed(problem.model) or observation_error if hold is None else hold)
    solver, seed = as_integrator(integrator), whole_number("seed", seed, 0, 2**32 - 1)
    halves = split_for_judging(problem, vary, seed)
    tuning = valid_members(problem, halves.tuning, _DRAWS, seed)
    judging = valid_members(problem, halves.judging, _DRAWS, seed + 1)
    key, errors = (
        jax.random.key(seed),
        np.array([observation_error, 0.0]) if observation_error else None,
    )
    training, validation, fresh = (
        Futures(problem, members, own, errors)
        for members, own in zip((tuning, tuning, judging), jax.random.split(key, 3), strict=True)
    )
    size = _VALIDATION if cap is None else _CHUNK * int(np.clip(400 / cap / _CHUNK, 4, 40))
    target = cap and tuning_cap(cap, min(size, halves.independent))

    def attempt(within: ControlRange, substeps: int) -> Attempt[_Opening]:
        if substeps * problem.intervals > _MOST_STEPS_A_PATH:
            raise InputError(
                f"{substeps * problem.intervals:,} steps a path pass the limit of "
                f"{_MOST_STEPS_A_PATH:,} for training; shorten the horizon, or lower substeps"
            )
        evaluator = Evaluator(_CHUNK, Stepping(solver, substeps), collapse=ending)
        step = float(problem.horizon) / problem.intervals / substeps
        tried = functools.partial(score, evaluator, cap, futures=validation, size=_CHUNK)
        starts = starting_rules(problem, within, holds, step, stationary, key, tried)
        constant = tried(starts["constant"])
        money = float(np.nan_to_num(np.abs(constant.value).mean(), posinf=0)) or 1.0
        return Attempt(_Opening(evaluator, starts, money), excess_of(constant.failure))

    def opening(within: ControlRange) -> _Opening:
        if substeps is not None:
            return attempt(within, whole_number("substeps", substeps, 1, MAX_SUBSTEPS)).answer
        first = first_substeps(problem, solver, ACCURATE if holds else CONTINUOUS_FEEDBACK, within)
        return refine(functools.partial(attempt, within), first, solver, most=16 * first)[0]

    def train_all(within: ControlRange) -> dict[str, _Trained]:
        evaluator, starts, money = opening(within)
        validate = functools.partial(score, evaluator, cap, futures=validation, size=size)

        def finished(kind: str) -> _Trained:
            trainer = Trainer(
                _for_training(evaluator, problem), starts[kind], training, money, target
            )
            length = rounds if kind == "network" else -(-rounds // 2)
            rule, validated, status = _train(
                trainer, length, validate, lambda: bar.update(STEPS_A_ROUND)
            )
            return _Trained(rule, validated, score(evaluator, cap, rule, fresh, paths), status)

        # The simple rules share one program and the network has another: they run side by side.
        groups = (
            [k for k in kinds if k in SIMPLE_KINDS],
            [k for k in kinds if k not in SIMPLE_KINDS],
        )
        with concurrent.futures.ThreadPoolExecutor(2) as pool:
            simple, network = pool.map(lambda group: {k: finished(k) for k in group}, groups)
        return simple | network

    with progress_bar(0, "Training", " steps", progress) as bar:
        found = _in_a_wide_enough_range(problem, train_all)
    is_uncertain = bool(tuning or observation_error)
    return _result(problem, found, min(paths, halves.independent), is_uncertain)


def _in_a_wide_enough_range(
    problem: Problem, train_all: Callable[[ControlRange], dict[str, _Trained]]
) -> dict[str, _Trained]:
    """Train again in a wider range, while the best rule presses on its ends and widening gains."""
    within = control_range(problem)
    found, last_gain = train_all(within), 0.0
    for widenings in itertools.count():
        best = found[_best_kind(found)].validated
        if (wider := widened(problem, within, best.control)) is None:
            break
        if widenings == _MOST_WIDENINGS:
            return {kind: each._replace(status=Status.UNBOUNDED) for kind, each in found.items()}
        again = train_all(wider)
        new = again[_best_kind(again)].validated
        if new.failure or new.rank <= best.rank:
            break
        within, found = wider, again
        if not best.excess_risk:
            gains = new.value - best.value
            # A range that is far too narrow gains little at first, but more with each widening.
            if _is_negligible(gains, abs(best.value.mean()) * (gains.mean() < last_gain)):
                break
            last_gain = gains.mean()
    return found


def _best_kind(found: dict[str, _Trained]) -> str:
    return max(found, key=lambda kind: found[kind].validated.rank)


def _kinds(rules: str | Sequence[str]) -> list[str]:
    given = [rules] if isinstance(rules, str) else rules
    kinds = [str(kind).strip().lower().replace(" ", "-").replace("_", "-") for kind in given]
    for kind in kinds or [""]:
        if kind not in KINDS:
            raise unknown("kind of rule", kind, KINDS)
    return [kind for kind in KINDS if kind in kinds]


def _terms(
    problem: Problem, risk: float | None, collapse: float | str | None, error: float
) -> tuple[float | None, Expression | None]:
    """The cap on risk, and the cost of a collapse."""
    if (risk is not None or collapse is not None) and not has_floor(problem):
        raise InputError("risk and collapse are about a floor, and the problem has none; set one")
    if risk is not None and not (isinstance(risk, numbers.Real) and 0 < float(risk) < 1):
        raise InputError(f"risk must be a share between 0 and 1, not {risk!r}")
    if not (isinstance(error, numbers.Real) and 0 <= float(error) <= 2):
        raise InputError(f"observation_error must be from 0 to 2, not {error!r}")
    ending = None if collapse is None else parse("collapse", str(collapse))
    if ending is not None:
        check(ending, {"t"})
    return (0.05 if has_floor(problem) and ending is None else None) if risk is None else float(
        risk
    ), ending


def _for_training(evaluator: Evaluator, problem: Problem) -> Evaluator:
    """One with fewer and shorter paths, though a floor matters however late it is broken."""
    intervals, decay = problem.intervals, float(problem.discount * problem.horizon)
    if not has_floor(problem) and decay > 0:
        intervals = min(intervals, int(np.ceil(-intervals * np.log(_NEGLIGIBLE) / decay)))
    steps = intervals * (evaluator.stepping.substeps or 1)
    size = 2 ** int(np.clip(np.log2(_STEPS_IN_A_BATCH / steps), 5, 8))
    # Few futures come near a floor, so a small batch would seldom feel it.
    size *= 2 if has_floor(problem) and size < 128 else 1
    return dataclasses.replace(evaluator, size=size, intervals=intervals)


def _train(
    trainer: Trainer, rounds: int, validate: Callable[[Rule], Score], report: Callable[[], object]
) -> tuple[Rule, Score, Status]:
    """Train, and extend the training until that gains nothing on futures kept for this check."""
    rule, money = trainer.train(rounds, 1.0, report), trainer.money
    best, status = validate(rule), Status.NOT_CONVERGED
    for _ in range(_MOST_EXTENSIONS):
        if trainer.cap is not None and 0 < best.excess_risk < np.inf:
            # The futures that it was trained on flatter it, so aim lower.
            trainer.cap *= max(trainer.cap / best.fell.mean(), 0.7)
        challenger = trainer.train(-(-rounds // 3), 0.4, report)
        new = validate(challenger)
        is_done = min(best.excess_risk, new.excess_risk) == 0
        if is_done and max(best.excess_risk, new.excess_risk) < np.inf:
            # What only more risk has bought is no gain.
            gains = new.value - best.value - money * trainer.price * (1.0 * new.fell - best.fell)
            is_done = _is_negligible(gains, max(money, abs(best.value.mean())))
        if new.rank > best.rank:
            rule, best = challenger, new
        if is_done:
            status = Status.CONVERGED
            break
    return rule, best, best.failure or (Status.INFEASIBLE if best.excess_risk else status)


def _is_negligible(gains: np.ndarray, profit: float) -> bool:
    return bool(gains.mean() <= max(_ENOUGH_GAIN * profit, 2 * _error(gains)))


def _error(values: np.ndarray, independent: float = np.inf) -> float:
    """The standard error of their mean."""
    return float(values.std(ddof=1) / np.sqrt(min(values.size, independent)))


@np.errstate(invalid="ignore")  # A rule that failed has profits that are not finite.
def _result(
    problem: Problem,
    found: dict[str, _Trained],
    independent: float,
    is_uncertain: bool,
) -> Feedback:
    chosen = _best_kind(found)
    best, rules = found[chosen].fresh, {}
    for kind, (rule, _, own, status) in found.items():
        risk, lost = (
            float(own.fell.mean()) if has_floor(problem) else np.nan,
            best.value - own.value,
        )
        if own.cap is not None and risk > own.cap + 3 * standard_error(own.cap, independent):
            status = status or Status.INFEASIBLE
        rules[kind] = Candidate(
            rule, float(own.value.mean()), _error(own.value, independent), float(lost.mean()),
            _error(lost, independent), risk, standard_error(risk, independent),
            own.failure or status,
        )  # fmt: skip
    # A few of the futures stand for all.
    futures = zip(
        *(np.moveaxis(path[..., :8], -1, 0) for path in (best.state, best.control)), strict=True
    )
    switches = [note for path in futures for note in switch_notes(problem, *path)][:1]
    fields = ("policy", "objective", "objective_error", "risk", "risk_error")
    return Feedback(
        **{name: getattr(rules[chosen], name) for name in fields},
        rules=rules,
        time=np.linspace(0, float(problem.horizon), problem.intervals + 1),
        state=np.quantile(best.state, LEVELS, axis=-1),
        control=np.quantile(best.control, LEVELS, axis=-1),
        status=np.int32(rules[chosen].status or (Status.STALLED if switches else Status.CONVERGED)),
        problem=problem,
        cap=best.cap,
        paths=best.value.size,
        _is_uncertain=is_uncertain,
        _switches=tuple(switches),
    )
