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
import numba_peers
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


def numba_simd(problem: Any, draws: dict[str, np.ndarray]) -> Run:
    return lambda: numba_peers.final_states(*draws.values())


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
