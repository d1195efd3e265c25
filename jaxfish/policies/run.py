"""`optimize_feedback`: the best rule from state to control, under noise and uncertainty."""

import concurrent.futures
import dataclasses
import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxfish.core.errors import InputError, unknown, whole_number
from jaxfish.core.status import Status, is_traced
from jaxfish.core.text import progress_bar
from jaxfish.integration.integrators import as_integrator
from jaxfish.integration.run import MAX_SUBSTEPS
from jaxfish.integration.stochastic import substeps_for
from jaxfish.models.contract import is_pulsed
from jaxfish.models.expressions import check
from jaxfish.models.problem import Problem, require_problem
from jaxfish.models.syntax import parse
from jaxfish.policies.futures import Futures, Projector
from jaxfish.policies.result import LEVELS, Candidate, Feedback
from jaxfish.policies.risk import standard_error, tuning_cap
from jaxfish.policies.robust import require_valid, split_for_judging
from jaxfish.policies.rules import KINDS, SIMPLE_KINDS, Rule
from jaxfish.policies.starts import starting_rules
from jaxfish.policies.training import STEPS_A_ROUND, Judge, Trainer, drawn
from jaxfish.studies.design import Factors

_CHUNK, _VALIDATION, _DRAWS, _MOST_FANNED = 500, 2000, 16_384, 4_000_000
# Training stops its paths where discounting leaves this share, and takes about so many steps of
# the solver for each gradient.
_NEGLIGIBLE, _STEPS_IN_A_BATCH = 2e-3, 80_000
_MOST_BOUTS, _ENOUGH_GAIN, _MOST_FAILED = 4, 1e-3, 0.01
_MOST_STEPS_A_PATH = 200_000


class Score(NamedTuple):
    """A rule on some futures: each one's value, whether it fell, and its status; and some paths."""

    value: np.ndarray
    fell: np.ndarray
    status: np.ndarray
    state: np.ndarray
    control: np.ndarray
    cap: float | None

    @property
    def rank(self) -> tuple[float, float]:
        """Holding the cap comes before profit."""
        excess = 0.0 if self.cap is None else max(self.fell.mean() - self.cap, 0)
        return (-excess, self.value.mean()) if np.isfinite(self.value).all() else (-np.inf, 0)

    @property
    def early_state(self) -> np.ndarray:
        return self.state[:3].mean(axis=(0, 2))

    @property
    def mean_state(self) -> np.ndarray:
        return self.state.mean(axis=(0, 2))

    @property
    def state_spread(self) -> np.ndarray:
        return self.state.std(axis=(0, 2))

    @property
    def failure(self) -> Status:
        if not np.isfinite(self.value).all():
            return Status.NON_FINITE
        failed = self.status[self.status != 0]
        return Status(int(failed[0]) if failed.size > _MOST_FAILED * self.status.size else 0)


def optimize_feedback(
    problem: Problem,
    vary: Any = None,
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
    integrator: Any = None,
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
        stationary: Keep the time from the network, which otherwise sees seasons and the horizon.
        steps: Of Adam, in the network's first bout. Simple rules take half as many.
        paths: The fresh futures on which the figures are measured.
        seed: The same seed gives the same rule.
        substeps: Steps in each interval. Default: from the model's fastest rate.
        integrator: A Diffrax solver or its name, for the drift. Default: RK4.
        progress: Count the steps on standard error, once the run has taken a few seconds.
    """
    require_problem(problem)
    if is_traced(problem):
        raise InputError(
            "optimize_feedback cannot run inside jit, vmap or grad, but its policy can"
        )
    if problem.constraints:
        raise InputError("a feedback rule can hold floors, by its cap on risk, but not constraints")
    kinds = _kinds(rules)
    cap, ending = _terms(problem, risk, collapse, observation_error)
    rounds = -(-whole_number("steps", steps, 1, 10**6) // STEPS_A_ROUND)
    paths = _CHUNK * -(-whole_number("paths", paths, 2, 10**7) // _CHUNK)
    holds = bool(is_pulsed(problem.model) or observation_error if hold is None else hold)
    integrator, seed = as_integrator(integrator), whole_number("seed", seed, 0, 2**32 - 1)
    training, validation, fresh, independent = _futures(problem, vary, observation_error, seed)

    may_refine, key = substeps is None, jax.random.key(seed)
    substeps = substeps or substeps_for(problem, integrator, not holds)
    for attempt in range(3):
        substeps = whole_number("substeps", substeps, 1, MAX_SUBSTEPS)
        if substeps * problem.intervals > _MOST_STEPS_A_PATH:
            raise InputError(
                f"{substeps * problem.intervals:,} steps a path pass the limit of "
                f"{_MOST_STEPS_A_PATH:,} for training; shorten the horizon, or lower substeps"
            )
        judge = Judge(Projector(_CHUNK, substeps, holds, integrator), ending)
        score = functools.partial(_score, judge, cap)
        step = float(problem.horizon) / problem.intervals / substeps
        first = functools.partial(score, futures=validation, size=_CHUNK)
        starts = starting_rules(problem, holds, step, stationary, key, first)
        opening = first(starts["constant"])
        if not (may_refine and opening.failure and attempt < 2):
            break
        substeps *= 4

    size = _VALIDATION if cap is None else _CHUNK * int(np.clip(400 / cap / _CHUNK, 4, 40))
    target = cap and tuning_cap(cap, min(size, independent))
    money = float(np.nan_to_num(np.abs(opening.value).mean())) or 1.0
    validate = functools.partial(score, futures=validation, size=size)
    trainer = functools.partial(
        Trainer, _for_training(judge, problem), futures=training, money=money, cap=target
    )

    with progress_bar(0, "Training", " steps", progress) as bar:

        def finished(group: list[str]) -> dict[str, Any]:
            found = {}
            for kind in group:
                length = rounds if kind == "network" else -(-rounds // 2)
                report = functools.partial(bar.update, STEPS_A_ROUND)
                rule, rank, status = _train(trainer(starts[kind]), length, validate, money, report)
                found[kind] = (rule, rank, status, score(rule, fresh, paths))
            return found

        # The simple rules share one program and the network has another: they run side by side.
        groups = [
            [k for k in kinds if (k in SIMPLE_KINDS) == is_simple] for is_simple in (True, False)
        ]
        with concurrent.futures.ThreadPoolExecutor(2) as pool:
            trained = {k: v for part in pool.map(finished, groups) for k, v in part.items()}
    chosen = max(trained, key=lambda kind: trained[kind][1])
    return _result(
        problem,
        trained,
        chosen,
        min(paths, independent),
        bool(training.members or observation_error),
    )


def _kinds(rules: str | Sequence[str]) -> list[str]:
    given = [rules] if isinstance(rules, str) else rules
    kinds = [str(kind).strip().lower().replace(" ", "-").replace("_", "-") for kind in given]
    for kind in kinds or [""]:
        if kind not in KINDS:
            raise unknown("kind of rule", kind, KINDS)
    return [kind for kind in KINDS if kind in kinds]


def _terms(problem: Problem, risk: Any, collapse: Any, error: Any) -> tuple[float | None, Any]:
    """The cap on risk, and the cost of a collapse."""
    has_floor = problem.floor is not None or problem.final_floor is not None
    if (risk is not None or collapse is not None) and not has_floor:
        raise InputError("risk and collapse are about a floor, and the problem has none; set one")
    if risk is not None and not (isinstance(risk, numbers.Real) and 0 < float(risk) < 1):
        raise InputError(f"risk must be a share between 0 and 1, not {risk!r}")
    if not (isinstance(error, numbers.Real) and 0 <= float(error) <= 2):
        raise InputError(f"observation_error must be from 0 to 2, not {error!r}")
    ending = None if collapse is None else parse("collapse", str(collapse))
    if ending is not None:
        check(ending, {"t"})
    return (0.05 if has_floor and ending is None else None) if risk is None else float(risk), ending


def _futures(
    problem: Problem, vary: Any, error: float, seed: int
) -> tuple[Futures, Futures, Futures, Any]:
    """To train on, to choose on and to judge on; and how many of the last are independent."""
    tuning, judging, independent = {}, {}, np.inf
    if vary is not None and len(vary):
        factors = Factors(problem, vary)
        halves = enumerate(split_for_judging(factors, seed))
        tuning, judging = (
            Factors(problem, half).sample("sobol", _DRAWS, seed + k) for k, half in halves
        )
        if fixed := {"horizon", "T", "lower", "upper"} & {n.rstrip("0123456789") for n in tuning}:
            raise InputError(f"a feedback rule needs a {min(fixed)} that does not vary")
        require_valid(problem, tuning)
        require_valid(problem, judging)
        independent = factors.rows // 2 if factors.columns else np.inf
    keys, errors = (
        jax.random.split(jax.random.key(seed), 3),
        np.array([error, 0.0]) if error else None,
    )
    training, validation, fresh = (
        Futures(problem, members, key, errors)
        for members, key in zip((tuning, tuning, judging), keys, strict=True)
    )
    return training, validation, fresh, independent


def _for_training(judge: Judge, problem: Problem) -> Judge:
    """Fewer and shorter paths. A floor matters however late it is broken."""
    intervals, decay = problem.intervals, float(problem.discount * problem.horizon)
    if problem.floor is None and problem.final_floor is None and decay > 0:
        intervals = min(intervals, int(np.ceil(-intervals * np.log(_NEGLIGIBLE) / decay)))
    size = 2 ** int(
        np.clip(np.log2(_STEPS_IN_A_BATCH / (intervals * judge.projector.substeps)), 5, 8)
    )
    size *= 1 if problem.floor is None and problem.final_floor is None else 1 + (size < 128)
    return dataclasses.replace(
        judge, projector=dataclasses.replace(judge.projector, size=size, intervals=intervals)
    )


@eqx.filter_jit
def _judge_chunk(judge: Judge, rule: Rule, futures: Futures, index: Any) -> tuple[Any, ...]:
    value, margins, paths = judge(
        rule, drawn(futures, jax.random.fold_in(futures.key, index), _CHUNK)
    )
    fell = ~(margins.min(axis=0) >= 0)
    # What happens after a collapse is no part of the run.
    status = paths.status * (judge.collapse is None or ~fell)
    return value, fell, status, paths.state, paths.control


def _score(judge: Judge, cap: float | None, rule: Rule, futures: Futures, size: int) -> Score:
    numbers, paths = [], []
    for index in range(size // _CHUNK):
        found = jax.device_get(_judge_chunk(judge, rule, futures, np.asarray(index)))
        numbers.append(found[:3])
        paths += [found[3:]] * (index * found[3].size < _MOST_FANNED)
    columns = (*zip(*numbers, strict=True), *zip(*paths, strict=True))
    value, fell, status, state, control = (np.concatenate(each, axis=-1) for each in columns)
    return Score(value, fell, status, state, control, cap)


def _train(
    trainer: Trainer, rounds: int, validate: Callable[[Rule], Score], money: float, report: Any
) -> tuple[Rule, tuple[float, float], Status]:
    """Bouts of training, until one gains nothing on futures kept for that check."""
    rule = trainer.train(rounds, 1.0, report)
    best, status = validate(rule), Status.NOT_CONVERGED
    for _ in range(_MOST_BOUTS - 1):
        if best.rank[0] < 0:  # Its own futures flatter it, so aim lower.
            trainer.cap *= max(trainer.cap / best.fell.mean(), 0.7)
        challenger = trainer.train(-(-rounds // 3), 0.4, report)
        new = validate(challenger)
        # What only more risk has bought is no gain.
        gains = new.value - best.value - money * trainer.price * (1.0 * new.fell - best.fell)
        enough = max(_ENOUGH_GAIN * max(money, abs(best.value.mean())), 2 * _error(gains))
        is_done = max(best.rank, new.rank)[0] == 0 and not gains.mean() > enough
        if new.rank > best.rank:
            rule, best = challenger, new
        if is_done:
            status = Status.CONVERGED
            break
    return rule, best.rank, best.failure or (Status.INFEASIBLE if best.rank[0] < 0 else status)


def _error(values: np.ndarray, independent: Any = np.inf) -> float:
    return float(values.std(ddof=1) / np.sqrt(min(values.size, independent)))


def _result(
    problem: Problem, trained: dict[str, Any], chosen: str, independent: int, is_uncertain: bool
) -> Feedback:
    best, has_floor = (
        trained[chosen][3],
        problem.floor is not None or problem.final_floor is not None,
    )
    rules = {}
    for kind, (rule, _, status, own) in trained.items():
        risk, lost = float(own.fell.mean()) if has_floor else np.nan, best.value - own.value
        if own.cap is not None and risk > own.cap + 3 * standard_error(own.cap, independent):
            status = status or Status.INFEASIBLE
        rules[kind] = Candidate(
            rule, float(own.value.mean()), _error(own.value, independent), float(lost.mean()),
            _error(lost, independent), risk, standard_error(risk, independent),
            own.failure or status,
        )  # fmt: skip
    fields = ("policy", "objective", "objective_error", "risk", "risk_error")
    return Feedback(
        **{name: getattr(rules[chosen], name) for name in fields},
        rules=rules,
        time=np.linspace(0, float(problem.horizon), problem.intervals + 1),
        state=np.quantile(best.state, LEVELS, axis=-1),
        control=np.quantile(best.control, LEVELS, axis=-1),
        status=np.int32(rules[chosen].status),
        problem=problem,
        cap=best.cap,
        paths=best.value.size,
        _is_uncertain=is_uncertain,
    )
