"""Other ways to simulate the Lake Albert ensemble.

Each takes the problem and the draws of r, K and effort, and returns a function that gives the
final states.
"""

import ctypes
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy.integrate import solve_ivp

Run = Callable[[], Any]


def diffrax_vmap(problem: Any, draws: dict[str, np.ndarray]) -> Run:
    interactions = jnp.asarray(problem.get("A"))

    def rates(t: Any, y: Any, args: Any) -> Any:
        r, capacity, effort = args
        return y * (r * (1 - y / capacity) + interactions @ y - effort)

    def final(*args: Any) -> Any:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(rates), diffrax.Tsit5(), 0.0, float(problem.horizon), None,
            jnp.asarray(problem.initial), args,
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-9),
        ).ys[0]  # fmt: skip

    solve, arrays = jax.jit(jax.vmap(final)), jax.device_put(list(draws.values()))
    return lambda: solve(*arrays)


def scipy_loop(problem: Any, draws: dict[str, np.ndarray], rtol: float = 1e-6) -> Run:
    interactions, span = problem.get("A"), (0, float(problem.horizon))

    def rates(t: float, y: np.ndarray, r: Any, capacity: Any, effort: Any) -> np.ndarray:
        return y * (r * (1 - y / capacity) + interactions @ y - effort)

    def final(args: Any) -> np.ndarray:
        tolerances = {"rtol": rtol, "atol": rtol / 1000}
        return solve_ivp(rates, span, problem.initial, "DOP853", args=args, **tolerances).y[:, -1]

    return lambda: np.array([final(args) for args in zip(*draws.values(), strict=True)])


@numba.njit(fastmath=True, inline="always")
def _rates(a: Any, net: Any, crowding: Any, x: float, y: float, z: float) -> Any:
    return (
        x * (net[0] - crowding[0] * x + a[0] * x + a[1] * y + a[2] * z),
        y * (net[1] - crowding[1] * y + a[3] * x + a[4] * y + a[5] * z),
        z * (net[2] - crowding[2] * z + a[6] * x + a[7] * y + a[8] * z),
    )


@numba.njit(fastmath=True, parallel=True)
def _numba_rk4(steps: int, dt: float, a: Any, start: Any, r: Any, k: Any, effort: Any) -> Any:
    result = np.empty_like(r)
    for m in numba.prange(len(r)):
        net = (r[m, 0] - effort[m, 0], r[m, 1] - effort[m, 1], r[m, 2] - effort[m, 2])
        crowding = (r[m, 0] / k[m, 0], r[m, 1] / k[m, 1], r[m, 2] / k[m, 2])
        x, y, z = start[0], start[1], start[2]
        for _ in range(steps):
            p = _rates(a, net, crowding, x, y, z)
            q = _rates(a, net, crowding, x + dt / 2 * p[0], y + dt / 2 * p[1], z + dt / 2 * p[2])
            u = _rates(a, net, crowding, x + dt / 2 * q[0], y + dt / 2 * q[1], z + dt / 2 * q[2])
            v = _rates(a, net, crowding, x + dt * u[0], y + dt * u[1], z + dt * u[2])
            x += dt / 6 * (p[0] + v[0] + 2 * (q[0] + u[0]))
            y += dt / 6 * (p[1] + v[1] + 2 * (q[1] + u[1]))
            z += dt / 6 * (p[2] + v[2] + 2 * (q[2] + u[2]))
        result[m, 0], result[m, 1], result[m, 2] = x, y, z
    return result


def numba_prange(problem: Any, draws: dict[str, np.ndarray]) -> Run:
    steps, a = problem.intervals, problem.get("A").ravel()
    dt = float(problem.horizon) / steps
    return lambda: _numba_rk4(steps, dt, a, problem.initial, *draws.values())


def c_simd(problem: Any, draws: dict[str, np.ndarray]) -> Run | None:
    """None if there is no C compiler that takes OpenMP."""
    flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC"]
    source = Path(__file__).with_name("rk4_simd.c")
    if shutil.which("cc") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        # Linked apart from -ffast-math, which would change this whole process's rounding.
        link = ["cc", "-shared", "-fopenmp", "rk4_simd.o", "-o", "rk4.so"]
        for widest in (["-mprefer-vector-width=512"], []):
            compile_ = ["cc", "-c", *flags, *widest, str(source.absolute())]
            if not any(
                subprocess.run(c, cwd=folder, capture_output=True).returncode
                for c in (compile_, link)
            ):
                library = ctypes.CDLL(str(Path(folder, "rk4.so")))
                break
        else:
            return None
    inputs = [np.ascontiguousarray(a) for a in (problem.get("A"), problem.initial)]
    inputs += [np.ascontiguousarray(values.T) for values in draws.values()]

    def run() -> np.ndarray:
        result = np.empty_like(inputs[-1])
        library.final_states(
            ctypes.c_long(result.shape[1]),
            ctypes.c_long(problem.intervals),
            ctypes.c_double(float(problem.horizon) / problem.intervals),
            *(array.ctypes.data_as(ctypes.c_void_p) for array in (*inputs, result)),
        )
        return result.T

    return run
