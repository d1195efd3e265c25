"""CasADi with IPOPT for large, constrained or pulsed problems: Radau collocation or multiple
shooting, with sparse exact derivatives. No JAX here."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi
import numpy as np

_QUIET = {"print_time": False, "show_eval_warnings": False}
_IPOPT = {"tol": 1e-8, "bound_relax_factor": 0, "max_iter": 1000, "print_level": 0, "sb": "yes"}


class Limit(NamedTuple):
    """low <= value(x, u) <= high.

    `kind` is "path" (at each interval's start), "state" (at each one's end), "final", "total", or
    "change" (of the value between intervals, over their length).
    """

    kind: str
    value: Callable[[Any, Any], Any]
    low: float = -np.inf
    high: float = np.inf


class Transcription:
    """One problem, built once. `equations(x, u)` gives (the states' rates, the profit rate).

    With `degree`, each of an interval's `steps` is a Radau element; without, an RK4 step.
    """

    def __init__(
        self, equations: Any, problem: Any, steps: int, degree: int = 0, *,
        limits: Sequence[Limit] = (), pulse: Any = None, start: Any = None, **ipopt: Any,
    ) -> None:  # fmt: skip
        n, m, count = problem.initial.size, problem.lower.size, problem.intervals
        span, discount = float(problem.horizon) / count, float(problem.discount)
        t, x, u = casadi.SX.sym("t"), casadi.SX.sym("x", n), casadi.SX.sym("u", m)
        change, profit = equations(x, u)
        totals = [limit.value(x, u) for limit in limits if limit.kind == "total"]
        flows = casadi.vertcat(casadi.exp(-discount * t) * profit, *totals)
        rates = casadi.Function("rates", [t, x, u], [casadi.vertcat(*change), flows])
        inner = casadi.SX.sym("z", n, steps * degree)
        end, sums, defects = (_radau if degree else _rk4)(
            rates, t, x, u, span / steps, steps, inner
        )
        end = end if pulse is None else casadi.vertcat(*pulse(end, u))
        stage = casadi.Function(
            "stage", [t, x, u, casadi.vec(inner)], [end, sums, defects], {"cse": True}
        )

        share = 0.02 if start is None else start
        policy = np.tile((problem.lower + share * (problem.upper - problem.lower))[:, None], count)
        times = span * np.arange(count)[None]
        rough = (
            _rk4(rates, t, x, u, span / max(8 * steps, 1), 8 * steps, inner)[0] if not degree else x
        )
        guess = self._guess(casadi.Function("f", [x, u, t], [rough]), problem, policy, times, pulse)
        scale = np.abs(guess).max(axis=1, keepdims=True) + 1e-12
        unknowns = casadi.MX.sym("w", m + n + inner.numel(), count)
        controls, states = unknowns[:m, :], casadi.diag(scale) @ unknowns[m : m + n, :]
        starts = casadi.horzcat(problem.initial, states[:, :-1])
        ends, sums, defects = stage.map(count)(times, starts, controls, unknowns[m + n :, :])
        rows = [(casadi.vertcat(casadi.diag(1 / scale) @ (ends - states), defects), 0, 0)]
        integrals = iter(casadi.vertsplit(casadi.sum2(sums))[1:])
        for limit in limits:
            value = casadi.Function("limit", [x, u], [limit.value(x, u)]).map(count)
            along = value(starts if limit.kind == "path" else states, controls)
            forms = {"final": along[-1], "change": (along[1:] - along[:-1]) / span}
            form = next(integrals) if limit.kind == "total" else forms.get(limit.kind, along)
            rows.append((form, limit.low, limit.high))
        nlp = {
            "x": casadi.vec(unknowns),
            "f": -casadi.sum2(sums[0, :]),
            "g": casadi.vertcat(*(casadi.vec(row) for row, _, _ in rows)),
        }
        options = _QUIET | {"expand": n <= 10 or bool(degree), "ipopt": _IPOPT | ipopt}
        self._solver = casadi.nlpsol("peer", "ipopt", nlp, options)
        floor = np.zeros(n) if problem.floor is None else np.maximum(problem.floor, 0)
        free = np.full(inner.numel(), np.inf)
        self._arguments = {
            "x0": np.vstack([policy, guess / scale, np.tile(guess, (steps * degree, 1))]).ravel(
                "F"
            ),
            "lbx": np.tile(np.r_[problem.lower, floor / scale[:, 0], -free], count),
            "ubx": np.tile(np.r_[problem.upper, np.full(n, np.inf), free], count),
            "lbg": np.hstack([np.full(row.numel(), low) for row, low, _ in rows]),
            "ubg": np.hstack([np.full(row.numel(), high) for row, _, high in rows]),
        }

    @staticmethod
    def _guess(step: Any, problem: Any, policy: np.ndarray, times: np.ndarray, pulse: Any) -> Any:
        """The path under the starting policy if it is sound, and else the initial state held."""
        path = np.array(step.mapaccum(policy.shape[1])(problem.initial, policy, times))
        is_sound = pulse is None and np.all(path > 0) and np.all(np.isfinite(path))
        return path if is_sound else np.tile(problem.initial[:, None], policy.shape[1])

    def solve(self) -> tuple[float, str]:
        """The profit, and IPOPT's word on how it ended."""
        return -float(self._solver(**self._arguments)["f"]), self._solver.stats()["return_status"]


def _rk4(rates: Any, t: Any, x: Any, u: Any, dt: float, steps: int, _: Any) -> tuple[Any, ...]:
    sums = 0
    for now in (t + step * dt for step in range(steps)):
        k1, q1 = rates(now, x, u)
        k2, q2 = rates(now + dt / 2, x + dt / 2 * k1, u)
        k3, q3 = rates(now + dt / 2, x + dt / 2 * k2, u)
        k4, q4 = rates(now + dt, x + dt * k3, u)
        x, sums = x + dt / 6 * (k1 + k4 + 2 * (k2 + k3)), sums + dt / 6 * (q1 + q4 + 2 * (q2 + q3))
    return x, sums, casadi.SX(0, 1)


def _radau(
    rates: Any, t: Any, x: Any, u: Any, dt: float, steps: int, inner: Any
) -> tuple[Any, ...]:
    nodes = casadi.collocation_points(inner.shape[1] // steps, "radau")
    slopes, _, weights = casadi.collocation_coeff(nodes)
    sums, defects = 0, []
    for step, own in enumerate(casadi.horzsplit(inner, len(nodes))):
        change, flows = rates.map(len(nodes))(t + dt * (step + casadi.DM(nodes).T), own, u)
        defects.append(casadi.vec(casadi.horzcat(x, own) @ slopes - dt * change))
        x, sums = own[:, -1], sums + dt * flows @ weights
    return x, sums, casadi.vertcat(*defects)
