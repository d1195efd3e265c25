"""CasADi with IPOPT or Fatrop: multiple shooting, built once and reused. No JAX here."""

import subprocess
import time
from pathlib import Path
from typing import Any, NamedTuple

import casadi
import numpy as np
from equations import Equations

# The constant policies from which jaxfish picks its start, as shares of each control's range.
START_SHARES = (0.001, 0.02, 0.1, 0.3, 0.6)
_QUIET = {"print_time": False, "show_eval_warnings": False}
_DEFAULTS = {
    "ipopt": {
        "tol": 1e-8,
        "bound_relax_factor": 0,
        "max_iter": 1000,
        "print_level": 0,
        "sb": "yes",
    },
    "fatrop": {"tol": 1e-8, "max_iter": 1000, "print_level": 0},
}


class Instance(NamedTuple):
    """A problem's numbers."""

    parameters: dict[str, np.ndarray]
    initial: np.ndarray
    discount: float
    lower: np.ndarray
    upper: np.ndarray
    floor: np.ndarray
    horizon: float
    intervals: int

    @classmethod
    def of(cls, problem: Any) -> "Instance":
        floor = 1e-6 * problem.initial if problem.floor is None else problem.floor
        is_drained = type(getattr(problem.model, "harvest", None)).__name__ in ("Yield", "Quota")
        return cls(
            problem.parameters, problem.initial, float(problem.discount), problem.lower,
            problem.upper, floor if is_drained or problem.floor is not None else floor - np.inf,
            float(problem.horizon), problem.intervals,
        )  # fmt: skip

    def vector(self) -> np.ndarray:
        return np.hstack([*map(np.ravel, self.parameters.values()), self.discount])


def symbols(parameters: dict[str, np.ndarray]) -> tuple[Any, dict[str, Any], Any]:
    """A symbolic `Instance.vector`, and its parts: the parameters by name, and the discount."""
    vector = casadi.SX.sym("p", sum(value.size for value in parameters.values()) + 1)
    scalars, values = iter(casadi.vertsplit(vector)), {}
    for name, value in parameters.items():
        values[name] = np.empty(value.shape, object)
        for index in np.ndindex(value.shape):
            values[name][index] = next(scalars)
        values[name] = values[name] if value.ndim else values[name][()]
    return vector, values, next(scalars)


class Answer(NamedTuple):
    objective: float
    ok: bool
    iterations: int
    history: list[float]


class Shooting:
    """One solver for every instance of one model on one grid.

    The problem is expanded to SX. With `compiled` it is instead generated as C in that folder,
    as a loop over one interval's function, or taken from there. `options` go to the solver.
    """

    def __init__(
        self, equations: Equations, terminal: Any, like: Instance, substeps: int,
        solver: str = "ipopt", compiled: Path | None = None, **options: Any,
    ) -> None:  # fmt: skip
        states, controls, count = like.initial.size, like.lower.size, like.intervals
        vector, values, discount = symbols(like.parameters)
        t, x, u = casadi.SX.sym("t"), casadi.SX.sym("x", states), casadi.SX.sym("u", controls)

        def rates(t: Any, y: Any) -> Any:
            change, profit = equations(values, y, u)
            return casadi.vertcat(*change, casadi.exp(-discount * t) * profit)

        y, dt = casadi.vertcat(x, 0), like.horizon / count / substeps
        for now in (t + step * dt for step in range(substeps)):
            k1 = rates(now, y)
            k2 = rates(now + dt / 2, y + dt / 2 * k1)
            k3 = rates(now + dt / 2, y + dt / 2 * k2)
            y = y + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rates(now + dt, y + dt * k3))
        cross = casadi.Function(
            "cross", [x, u, t, vector], casadi.vertsplit(y, [0, states, states + 1]), {"cse": True}
        )
        self._times = np.linspace(0, like.horizon, count, endpoint=False)[None]
        self._roll = cross.mapaccum(count)
        self._terminal = terminal

        self._scale = np.max(self._start(like)[0], axis=1)[:, None]
        # Stage by stage, x0, u0, x1 and so on, as Fatrop needs. Bounds fix the first state.
        given = casadi.MX.sym("p", vector.numel())
        stages, last = casadi.MX.sym("w", states + controls, count), casadi.MX.sym("x", states)
        scaled = casadi.horzcat(stages[:states, :], last)
        path = casadi.diag(self._scale) @ scaled
        ends, earned = cross.map(count)(path[:, :-1], stages[states:, :], self._times, given)
        final = casadi.exp(-given[-1] * like.horizon) * terminal(path[:, -1])
        nlp = {
            "x": casadi.vertcat(casadi.vec(stages), last),
            "p": given,
            "f": -casadi.sum2(earned) - final,
            "g": casadi.vec(scaled[:, 1:] - casadi.diag(1 / self._scale) @ ends),
        }
        settings = _QUIET | {solver: _DEFAULTS[solver] | options}
        if solver == "fatrop":
            settings |= {"structure_detection": "auto", "equality": [True] * (states * count)}
        library = None if compiled is None else compiled / f"{solver}.so"
        if library is None or not library.exists():
            self._solver = casadi.nlpsol(
                "shooting", solver, nlp, settings | {"expand": library is None}
            )
        if library is not None:
            if not library.exists():
                _compile(self._solver, library)
            self._solver = casadi.nlpsol("shooting", solver, str(library), settings)

    def _start(self, case: Instance) -> tuple[np.ndarray, np.ndarray]:
        """The most profitable constant policy among those that breach the floors least."""

        def rolled(share: float) -> tuple[tuple[float, float], np.ndarray, np.ndarray]:
            policy = np.tile(
                (case.lower + share * (case.upper - case.lower))[:, None], case.intervals
            )
            path, earned = map(
                np.array, self._roll(case.initial, policy, self._times, case.vector())
            )
            with np.errstate(invalid="ignore"):
                value = earned.sum() + self._terminal(path[:, -1])
                margin = min(np.min(path.T - case.floor), 0)
            return (margin, value) if np.isfinite(value) else (-np.inf, 0), path, policy

        return max(map(rolled, START_SHARES), key=lambda each: each[0])[1:]

    def prepare(self, case: Instance) -> dict[str, Any]:
        """The solver's arguments. Finding the start is left out of its time."""
        path, policy = self._start(case)
        scale, count = self._scale[:, 0], case.intervals

        def in_order(states: np.ndarray, controls: np.ndarray) -> np.ndarray:
            states = np.vstack([case.initial, np.broadcast_to(states, (count, scale.size))]) / scale
            controls = np.broadcast_to(controls, (count, case.lower.size))
            return np.append(np.hstack([states[:-1], controls]), states[-1])

        return {
            "x0": in_order(path.T, policy.T),
            "p": case.vector(),
            "lbx": in_order(case.floor, case.lower),
            "ubx": in_order(np.inf, case.upper),
            "lbg": 0,
            "ubg": 0,
        }

    def solve(self, arguments: dict[str, Any]) -> Answer:
        objective, stats = -float(self._solver(**arguments)["f"]), self._solver.stats()
        history = [-value for value in stats.get("iterations", {}).get("obj", [])]
        return Answer(objective, bool(stats["success"]), stats.get("iter_count", 0), history)


def _compile(solver: Any, library: Path) -> None:
    code = casadi.CodeGenerator(f"{library.stem}.c")
    for function in (solver.oracle(), *map(solver.get_function, solver.get_function())):
        code.add(function)
    source = code.generate(f"{library.parent}/")
    flags = ["-O2", "-march=native", "-ffp-contract=fast", "-fPIC", "-shared"]
    subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)


def timed_share(
    equations: Equations,
    like: Instance,
    cases: list[Instance],
    substeps: int,
    options: dict[str, Any],
    barrier: Any,
) -> tuple[float, list[float]]:
    """One process's part of a batch: seconds from when all have built their solver, and profits.

    `like` is the instance that any generated C was made for, which holds its states' scales.
    """
    solver = Shooting(equations, lambda state: 0, like, substeps, **options)
    arguments = [solver.prepare(case) for case in cases]
    solver.solve(arguments[0])
    barrier.wait()
    start = time.perf_counter()
    profits = [solver.solve(each).objective for each in arguments]
    return time.perf_counter() - start, profits
