"""`optimize_robust`: one policy for a whole ensemble."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.errors import InputError, whole_number
from jaxfish.core.precision import require_precision
from jaxfish.core.status import Result, Status
from jaxfish.core.text import number, progress_bar
from jaxfish.integration.advance import Stepping
from jaxfish.integration.integrators import Integrator, as_integrator
from jaxfish.integration.roll_out import schedule
from jaxfish.integration.run import simulate
from jaxfish.integration.steps import ACCURATE, Attempt, first_substeps, refine
from jaxfish.integration.switches import may_switch, switch_notes
from jaxfish.models.contract import is_noisy
from jaxfish.models.features import admit, notes_on
from jaxfish.models.problem import Problem, with_settings
from jaxfish.policies.capped import Capped, maximise_capped
from jaxfish.policies.evaluation import Evaluator, Futures, has_floor
from jaxfish.policies.ranges import control_range
from jaxfish.policies.risk import standard_error, tail_mean, tuning_cap
from jaxfish.policies.samples import split_for_judging, valid_members
from jaxfish.studies.design import Vary, take
from jaxfish.studies.result import Ensemble, worst_status
from jaxfish.studies.run import ensemble

_LARGER = 16  # The cap is set, and the policy judged, on samples this many times as large.
_START_SHARES = (0.001, 0.02, 0.1, 0.3, 0.6)
_INTEGRATION_TOLERANCE = 1e-4  # As fine as the optimiser's own tolerance.


class RobustSolution(Result):
    """One policy for all members, and how it fares on draws that it was not tuned on.

    Attributes:
        control: The policy on each interval.
        objective: The mean profit of the fresh draws, or that of their worst share `tail`.
        risk, risk_error: The share of fresh draws that fall below a floor, and its standard error.
        fresh: The simulation of the fresh draws under the policy.
        residual: The gain that the gradient still offers, as a share of the profit.
        iterations: How many the optimiser took.
        status: A `Status` code.
        problem: What was solved.
        tail, cap, seed: As asked for.
    """

    control: np.ndarray
    objective: float
    risk: float
    risk_error: float
    fresh: Ensemble
    residual: float
    iterations: int
    status: Any
    problem: Problem
    tail: float = eqx.field(static=True)
    cap: float | None = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    _switches: tuple[str, ...] = eqx.field(static=True)

    def _notes(self) -> list[str]:
        return [*self._switches, *notes_on("optimize_robust", self.problem)]

    @property
    def message(self) -> str:
        if self.status == Status.INFEASIBLE:
            return "No policy was found that holds the cap on risk. Raise it, or lower the floor."
        if self.status == Status.INACCURATE and self.fresh.ok.all():
            return "The policy breaks the cap on fresh draws, or is too coarse. Raise the size."
        return super().message + ("" if self.fresh.ok.all() else f" {self.fresh.message}")

    def _summary(self) -> str:
        aim = "Mean profit" if self.tail == 1 else f"Mean profit of the worst {100 * self.tail:g}%"
        lines = [
            f"robust: {self.message}",
            f"Residual {number(self.residual, 2)} after {self.iterations} iterations",
            f"{aim} on fresh draws: {number(self.objective, 5)}",
        ]
        if self.cap is not None:
            lines.append(
                f"Risk on fresh draws: {self.risk:.4f} (standard error {self.risk_error:.4f}), "
                f"against a cap of {self.cap:g}"
            )
        return "\n".join([*lines, "", repr(self.fresh)])


@dataclasses.dataclass(frozen=True)
class _OfSchedule:
    """The evaluator, as the function of a schedule that `maximise_capped` takes."""

    evaluator: Evaluator

    def __call__(self, controls: Array, futures: Futures) -> tuple[Array, Array]:
        found = self.evaluator(schedule(controls[..., None]), futures)
        return found.value, found.margins.reshape(-1, self.evaluator.size)


def optimize_robust(
    problem: Problem,
    vary: Vary | None,
    *,
    tail: float = 1.0,
    risk: float = 0.05,
    size: int = 256,
    seed: int = 0,
    progress: bool = True,
    integrator: Integrator | str | None = None,
) -> RobustSolution:
    """Find the one policy that does best over an ensemble, and judge it on fresh draws.

    Args:
        problem: The problem whose parameters are uncertain. Each member gets its own path of noise.
        vary: As for `ensemble`. Half of a table's rows are held back as the fresh draws.
            A model with noise needs none.
        tail: Maximise the mean profit of this worst share of members (CVaR); 1 is the mean.
        risk: The cap on the share of members that fall below the problem's floors, if it has any.
        size: The members that the policy is tuned on. It is judged on 16 times as many.
        seed: For the draws.
        progress: Count iterations on standard error once the run has taken a few seconds.
        integrator: A Diffrax solver or its name. Default: RK4.

    Returns:
        A `RobustSolution`, with the policy as `control`, and its profit and risk on fresh draws.

    Example:
        >>> problem = load_scenario("lake-albert-effort").problem.set(floor=[0, 6, 0])
        >>> vary = {"r": Uniform(0.8, 1.2, relative=True), "K3": LogNormal(9.36, 0.1)}
        >>> robust = optimize_robust(problem, vary, risk=0.05)
        >>> bool(robust.ok), bool(robust.risk < 0.05 + 2 * robust.risk_error)
        (True, True)
    """
    admit("optimize_robust", problem)
    require_precision("the robust optimiser's tolerance", 1e-10)
    if not (0 < tail <= 1 and 0 < risk < 1):
        raise InputError(f"tail and risk must be shares between 0 and 1, not {tail} and {risk}")
    size = whole_number("size", size, 8, 100_000)
    cap, solver = float(risk) if has_floor(problem) else None, as_integrator(integrator)
    halves = split_for_judging(problem, vary, seed)
    if not halves.tuning and not is_noisy(problem.model):
        raise InputError("vary must map at least one parameter to a distribution or to values")
    independent = min(_LARGER * size, halves.independent)
    members = valid_members(problem, halves.tuning, _LARGER * size, seed)
    samples = [
        Futures(problem, take(members, slice(index * size, (index + 1) * size)), key)
        for index, key in enumerate(jax.random.split(jax.random.key(seed % 2**32), _LARGER))
    ]

    within, ones = control_range(problem), np.ones((problem.intervals, 1))
    width = within.upper - within.lower
    starts = [ones * (within.lower + share * width) for share in _START_SHARES]
    times = np.linspace(0, problem.horizon, problem.intervals, endpoint=False)[:, None]
    weight = np.maximum(np.exp(-problem.discount * times), 1e-8)

    def attempt(substeps: int) -> Attempt[tuple[Capped, bool]]:
        evaluator = Evaluator(size, Stepping(solver, substeps))
        found = maximise_capped(
            _OfSchedule(evaluator), samples, starts, (problem.lower, problem.upper),
            tail=float(tail), cap=cap and tuning_cap(cap, independent), weight=weight, size=width,
            report=bar.update,
        )  # fmt: skip
        starts.append(found.policy)
        error = float(_integration_error(evaluator, found.policy, samples[0]._replace(key=None)))
        return Attempt((found, error > _INTEGRATION_TOLERANCE), error / _INTEGRATION_TOLERANCE)

    first = first_substeps(problem, solver, ACCURATE) if is_noisy(problem.model) else 1
    with progress_bar(0, "robust", " iterations", progress) as bar:
        found, is_coarse = refine(attempt, first, solver)[0]

    fresh = ensemble(
        with_settings(problem, control=found.policy), halves.judging,
        size=_LARGER * size, seed=seed + 1, design="random", progress=progress,
        integrator=integrator,
    )  # fmt: skip
    share = fresh.risk.get("any", np.nan)
    breaks_cap = cap is not None and share > cap + 3 * standard_error(cap, independent)
    switches = []
    if may_switch(problem.model):
        usual = simulate(problem, found.policy, integrator=integrator, noise=False)
        switches = switch_notes(problem, usual.state, usual.control)
    status = (
        found.status
        or (Status.STALLED if switches else Status.CONVERGED)
        or worst_status(fresh)
        or (Status.INACCURATE if breaks_cap or is_coarse else Status.CONVERGED)
    )
    profits = fresh.outputs["objective"][fresh.ok]
    return RobustSolution(
        control=found.policy,
        objective=tail_mean(profits, tail) if profits.size else np.nan,
        risk=share,
        risk_error=standard_error(share, independent),
        fresh=fresh,
        residual=found.residual,
        iterations=found.iterations,
        status=np.int32(status),
        problem=problem,
        tail=float(tail),
        cap=cap,
        seed=seed,
        _switches=tuple(switches),
    )


@eqx.filter_jit
def _integration_error(evaluator: Evaluator, controls: np.ndarray, futures: Futures) -> Array:
    """How far halving the step moves the profits, or the margins that count toward the risk."""
    halved = evaluator.stepping._replace(substeps=2 * (evaluator.stepping.substeps or 1))
    coarse, fine = (
        each(schedule(jnp.asarray(controls)[..., None]), futures)
        for each in (evaluator, dataclasses.replace(evaluator, stepping=halved))
    )
    money = jnp.mean(jnp.abs(fine.value))
    error = jnp.mean(jnp.abs(coarse.value - fine.value)) / jnp.where(money == 0, 1, money)
    slip = jnp.mean(jnp.abs(coarse.margins.min(axis=(0, 1)) - fine.margins.min(axis=(0, 1))))
    error = jnp.maximum(error, slip / 10)
    return jnp.where(coarse.path.status.any() | jnp.isnan(error), jnp.inf, error)
