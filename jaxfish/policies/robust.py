"""`optimize_robust`: one policy for a whole ensemble."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.control.constraints import floor_levels, floor_scale
from jaxfish.control.starts import START_SHARES
from jaxfish.core.errors import InputError, whole_number
from jaxfish.core.precision import require_precision
from jaxfish.core.status import Result, Status
from jaxfish.core.text import number, progress_bar
from jaxfish.integration.integrators import Integrator, as_integrator
from jaxfish.integration.run import Plan, integrate_lanes
from jaxfish.models.problem import Problem, is_valid, require_problem, with_settings
from jaxfish.policies.capped import maximise_capped
from jaxfish.policies.risk import standard_error, tail_mean, tuning_cap
from jaxfish.studies.design import Factors, Members, in_lanes, take
from jaxfish.studies.result import Ensemble, worst_status
from jaxfish.studies.run import ensemble

_LARGER = 16  # how many times the sample the cap is set on, and the policy judged on
_SUBSTEPS = (1, 4, 16, 64)
_LEAST_ROWS = 40
_INTEGRATION_TOLERANCE = 1e-4  # as fine as the optimiser's own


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
class _Outcome:
    integrator: Integrator | None
    substeps: int

    def __call__(self, policy: Array, sample: tuple[Problem, Members]) -> tuple[Array, Array]:
        profit, margin, _ = self.with_roughness(policy, sample)
        return profit, margin

    def with_roughness(self, policy: Array, sample: tuple[Problem, Members]) -> tuple[Array, ...]:
        problem, members = sample
        lanes = in_lanes(problem, members)
        lanes = eqx.tree_at(lambda each: each.control, lanes, policy[..., None])
        path = integrate_lanes(problem, lanes, Plan(self.integrator, self.substeps))
        level, is_coarse = floor_levels(lanes), path.status != 0
        if lanes.floor is None and lanes.final_floor is None:
            return path.objective, jnp.ones((1, 1)), is_coarse
        has_floor = jnp.isfinite(level)
        margin = (path.state[1:] - jnp.where(has_floor, level, 0)) / floor_scale(lanes, level)
        margin = jnp.where(has_floor, margin, 1e3).reshape(-1, margin.shape[-1])
        if lanes.floor is not None:
            margin = jnp.where(jnp.any(lanes.initial < lanes.floor, axis=0), -1, margin)
        return path.objective, margin, is_coarse


def optimize_robust(
    problem: Problem,
    vary: Any,
    *,
    tail: float = 1.0,
    risk: float = 0.05,
    size: int = 256,
    seed: int = 0,
    progress: bool = True,
    integrator: Any = None,
) -> RobustSolution:
    """Find the one policy that does best over an ensemble, and judge it on fresh draws.

    Args:
        problem: What the members vary from.
        vary: As for `ensemble`. Half of a table's rows are held back as the fresh draws.
        tail: Maximise the mean profit of this worst share of members (CVaR); 1 is the mean.
        risk: The cap on the share of members that fall below the problem's floors, if it has any.
        size: The members that the policy is tuned on. It is judged on 16 times as many.
        seed: For the draws.
        progress: Count iterations on standard error once the run has taken a few seconds.
        integrator: A Diffrax solver or its name. Default: RK4.
    """
    require_problem(problem)
    require_precision("the robust optimiser's tolerance", 1e-10)
    if not (0 < tail <= 1 and 0 < risk < 1):
        raise InputError(f"tail and risk must be shares between 0 and 1, not {tail} and {risk}")
    size = whole_number("size", size, 8, 100_000)
    if problem.constraints:
        raise InputError("a robust policy can hold floors, by its cap on risk, but not constraints")
    cap = None if problem.floor is None and problem.final_floor is None else float(risk)
    factors = Factors(problem, vary)
    tuning, judging = split_for_judging(factors, seed)
    independent = min(_LARGER * size, factors.rows // 2) if factors.columns else _LARGER * size
    drawn = Factors(problem, tuning).sample("sobol", _LARGER * size, seed)
    if any("floor" in name for name in drawn):
        raise InputError("a robust policy needs a floor that does not vary")
    require_valid(problem, drawn)
    samples = [(problem, take(drawn, slice(i * size, (i + 1) * size))) for i in range(_LARGER)]

    shape = (problem.intervals, problem.lower.size)
    lower, upper = (np.broadcast_to(bound, shape) for bound in (problem.lower, problem.upper))
    starts = [lower + share * (upper - lower) for share in START_SHARES]
    times = np.linspace(0, problem.horizon, problem.intervals, endpoint=False)[:, None]
    weight = np.maximum(np.exp(-problem.discount * times), 1e-8)
    with progress_bar(0, "robust", " iterations", progress) as bar:
        for substeps in _SUBSTEPS:
            outcome = _Outcome(as_integrator(integrator), substeps)
            found = maximise_capped(
                outcome, samples, starts, (lower, upper),
                tail=float(tail), cap=cap and tuning_cap(cap, independent),
                weight=weight, report=bar.update,
            )  # fmt: skip
            is_coarse = bool(_is_coarse(outcome, found.policy, samples[0]))
            if not is_coarse:
                break
            starts = [*starts, found.policy]

    fresh = ensemble(
        with_settings(problem, control=found.policy), judging,
        size=_LARGER * size, seed=seed + 1, design="random", progress=progress,
        integrator=integrator, noise=False,
    )  # fmt: skip
    share = fresh.risk.get("any", np.nan)
    breaks_cap = cap is not None and share > cap + 3 * standard_error(cap, independent)
    status = (
        found.status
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
    )


def split_for_judging(factors: Factors, seed: int) -> list[dict[str, Any]]:
    """What to tune on and what to judge on, sharing no row of a table."""
    if not factors.columns:
        return [factors.distributions] * 2
    if factors.rows < _LEAST_ROWS:
        raise InputError(f"tuning and judging need a table of at least {_LEAST_ROWS} draws")
    order = np.random.default_rng(whole_number("seed", seed, 0, 2**63)).permutation(factors.rows)
    return [
        factors.distributions | take(factors.columns, rows) for rows in np.array_split(order, 2)
    ]


def require_valid(problem: Problem, members: Members) -> None:
    if invalid := int(np.sum(~_are_valid(problem, members))):
        raise InputError(
            f"{invalid} draws have a parameter outside its range: narrow the distributions"
        )


@eqx.filter_jit
def _are_valid(problem: Problem, members: Members) -> Array:
    return jax.vmap(lambda values: is_valid(problem.set(**values)))(members)


@eqx.filter_jit
def _is_coarse(outcome: _Outcome, policy: Any, sample: tuple[Problem, Members]) -> Array:
    """Whether halving the step moves the profits, or the margins that count toward the risk."""
    profit, margin, is_rough = outcome.with_roughness(policy, sample)
    fine_profit, fine_margin = _Outcome(outcome.integrator, 2 * outcome.substeps)(policy, sample)
    money = jnp.mean(jnp.abs(fine_profit))
    error = jnp.mean(jnp.abs(profit - fine_profit)) / jnp.where(money == 0, 1, money)
    slip = jnp.mean(jnp.abs(jnp.min(margin, axis=0) - jnp.min(fine_margin, axis=0)))
    return jnp.any(is_rough) | ~(jnp.maximum(error, slip / 10) <= _INTEGRATION_TOLERANCE)
