"""CasADi with IPOPT for large, constrained or pulsed problems: Radau collocation or multiple
shooting, with sparse exact derivatives. No JAX here."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi
import numpy as np
from casadi_peer import START_SHARES, Answer, Instance, symbols
from equations import Equations

_QUIET = {"print_time": False, "show_eval_warnings": False}
_IPOPT = {"tol": 1e-8, "bound_relax_factor": 0, "max_iter": 1000, "print_level": 0, "sb": "yes"}


class Limit(NamedTuple):
    """low <= value(parameters, x, u) <= high.

    `kind` is "path" (at each interval's start), "state" (at each one's end), "final", "total", or
    "change" (of the value between intervals, over their length).
    """

    kind: str
    value: Callable[[Any, Any, Any], Any]
    low: float = -np.inf
    high: float = np.inf


class Transcription:
    """One solver for every instance of one model on one grid, with limits of the same kinds.

    With `degree`, each of an interval's `steps` is a Radau element; without, an RK4 step. `pulse`
    acts at the end of every interval.
    """

    def __init__(
        self, equations: Equations, like: Instance, steps: int, degree: int = 0, *,
        limits: Sequence[Limit] = (), pulse: Any = None, **ipopt: Any,
    ) -> None:  # fmt: skip
        n, m, count = like.initial.size, like.lower.size, like.intervals
        span, (vector, values, discount) = like.horizon / count, symbols(like.parameters)
        t, x, u = casadi.SX.sym("t"), casadi.SX.sym("x", n), casadi.SX.sym("u", m)
        change, profit = equations(values, x, u)
        totals = [limit.value(values, x, u) for limit in limits if limit.kind == "total"]
        flows = casadi.vertcat(casadi.exp(-discount * t) * profit, *totals)
        function = casadi.Function("rates", [t, x, u, vector], [casadi.vertcat(*change), flows])

        def rates(t: Any, x: Any, u: Any) -> Any:
            return function.map(x.shape[1])(t, x, u, vector)

        def pulsed(end: Any) -> Any:
            return end if pulse is None else casadi.vertcat(*pulse(values, end, u))

        inner = casadi.SX.sym("z", n, steps * degree)
        end, *rest = (_radau if degree else _rk4)(rates, t, x, u, span / steps, steps, inner)
        inputs = [t, x, u, vector, casadi.vec(inner)]
        stage = casadi.Function("stage", inputs, [pulsed(end), *rest], {"cse": True})
        # Collocation is for stiff problems, whose first guess is the initial state held.
        roll = casadi.Function(
            "roll", [x, u, t, vector], [x if degree else pulsed(end), 0 if degree else rest[0][0]]
        )
        self._roll, self._times = roll.mapaccum(count), span * np.arange(count)[None]
        self._copies, self._scale = steps * degree, np.abs(self._guess(like)[0]).max(axis=1) + 1e-12

        unknowns = casadi.MX.sym("w", m + n + inner.numel(), count)
        given, initial = casadi.MX.sym("p", vector.numel()), casadi.MX.sym("initial", n)
        controls, states = unknowns[:m, :], casadi.diag(self._scale) @ unknowns[m : m + n, :]
        starts = casadi.horzcat(initial, states[:, :-1])
        ends, sums, defects = stage.map(count)(
            self._times, starts, controls, given, unknowns[m + n :, :]
        )
        rows = [casadi.vertcat(casadi.diag(1 / self._scale) @ (ends - states), defects)]
        integrals = iter(casadi.vertsplit(casadi.sum2(sums))[1:])
        for limit in limits:
            value = casadi.Function("limit", [vector, x, u], [limit.value(values, x, u)])
            along = value.map(count)(given, starts if limit.kind == "path" else states, controls)
            forms = {"final": along[-1], "change": (along[1:] - along[:-1]) / span}
            rows.append(next(integrals) if limit.kind == "total" else forms.get(limit.kind, along))
        nlp = {
            "x": casadi.vec(unknowns),
            "p": casadi.vertcat(given, initial),
            "f": -casadi.sum2(sums[0, :]),
            "g": casadi.vertcat(*map(casadi.vec, rows)),
        }
        options = _QUIET | {"expand": n <= 10 or bool(degree), "ipopt": _IPOPT | ipopt}
        self._solver = casadi.nlpsol("peer", "ipopt", nlp, options)
        self._sizes = [row.numel() for row in rows]

    def _guess(self, case: Instance) -> tuple[np.ndarray, np.ndarray]:
        """The best constant policy with its path, or if none is sound the initial state held."""

        def rolled(share: float) -> tuple[float, np.ndarray, np.ndarray]:
            policy = np.outer(case.lower + share * (case.upper - case.lower), [1] * case.intervals)
            found = self._roll(case.initial, policy, self._times, case.vector())
            path, earned = map(np.array, found)
            if np.all(case.floor.clip(0) < path.T) and np.all(np.isfinite(path)):
                return earned.sum(), path, policy
            return -np.inf, np.tile(case.initial[:, None], case.intervals), policy

        return max(map(rolled, START_SHARES[1:]), key=lambda each: each[0])[1:]

    def prepare(self, case: Instance, limits: Sequence[Limit] = ()) -> dict[str, np.ndarray]:
        """The solver's arguments, apart so that they are not timed."""
        (path, policy), count = self._guess(case), case.intervals
        free = np.full(self._copies * case.initial.size, np.inf)
        guess = [policy, path / self._scale[:, None], np.tile(path, (self._copies, 1))]
        return {
            "x0": np.vstack(guess).ravel("F"),
            "p": np.r_[case.vector(), case.initial],
            "lbx": np.tile(np.r_[case.lower, case.floor.clip(0) / self._scale, -free], count),
            "ubx": np.tile(np.r_[case.upper, np.full(case.initial.size, np.inf), free], count),
            "lbg": np.repeat([0, *(limit.low for limit in limits)], self._sizes),
            "ubg": np.repeat([0, *(limit.high for limit in limits)], self._sizes),
        }

    def solve(self, arguments: dict[str, np.ndarray]) -> Answer:
        objective, stats = -float(self._solver(**arguments)["f"]), self._solver.stats()
        history = [-value for value in stats.get("iterations", {}).get("obj", [])]
        return Answer(objective, stats["success"], stats["iter_count"], history)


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
        change, flows = rates(t + dt * (step + casadi.DM(nodes).T), own, u)
        defects.append(casadi.vec(casadi.horzcat(x, own) @ slopes - dt * change))
        x, sums = own[:, -1], sums + dt * flows @ weights
    return x, sums, casadi.vertcat(*defects)
