"""What a skilled Numba user would write for the Lake Albert ensemble and for a bootstrap."""

from typing import Any

import numba
import numpy as np

BLOCK = 64


@numba.njit(inline="always", fastmath=True)
def albert(x: Any, y: Any, z: Any, g1: Any, g2: Any, g3: Any, c1: Any, c2: Any, c3: Any) -> Any:
    return (
        x * (g1 - c1 * x - 0.005 * (y + z)),
        y * (g2 - c2 * y + 0.005 * x - 0.004 * z),
        z * (g3 - c3 * z + 0.005 * x + 0.004 * y),
    )


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def final_states(r: Any, K: Any, h: Any) -> Any:
    """RK4 with the members in the innermost loop, which LLVM vectorises."""
    out, dt = np.empty_like(r), 0.25
    for block in numba.prange(len(r) // BLOCK):
        rows = slice(block * BLOCK, (block + 1) * BLOCK)
        g, c = (r[rows] - h[rows]).T.copy(), (r[rows] / K[rows]).T.copy()
        x, y, z = np.full(BLOCK, 12.0), np.full(BLOCK, 12.0), np.full(BLOCK, 12.0)
        for _ in range(184):
            for i in range(BLOCK):
                g1, g2, g3, c1, c2, c3, x0, y0, z0 = (
                    g[0, i],
                    g[1, i],
                    g[2, i],
                    c[0, i],
                    c[1, i],
                    c[2, i],
                    x[i],
                    y[i],
                    z[i],
                )
                x1, y1, z1 = albert(x0, y0, z0, g1, g2, g3, c1, c2, c3)
                x2, y2, z2 = albert(
                    x0 + dt / 2 * x1, y0 + dt / 2 * y1, z0 + dt / 2 * z1, g1, g2, g3, c1, c2, c3
                )
                x3, y3, z3 = albert(
                    x0 + dt / 2 * x2, y0 + dt / 2 * y2, z0 + dt / 2 * z2, g1, g2, g3, c1, c2, c3
                )
                x4, y4, z4 = albert(
                    x0 + dt * x3, y0 + dt * y3, z0 + dt * z3, g1, g2, g3, c1, c2, c3
                )
                x[i] = x0 + dt / 6 * (x1 + x4 + 2 * (x2 + x3))
                y[i] = y0 + dt / 6 * (y1 + y4 + 2 * (y2 + y3))
                z[i] = z0 + dt / 6 * (z1 + z4 + 2 * (z2 + z3))
        out[rows, 0], out[rows, 1], out[rows, 2] = x, y, z
    return out


@numba.njit(fastmath=True, error_model="numpy")
def log_depletion(position: Any, catch: Any) -> Any:
    """Log B/K at the start of each year, by 8 RK4 steps a year."""
    r, capacity, b, dt = np.exp(position[0]), np.exp(position[1]), 1.0, 1 / 8
    path = np.empty(len(catch))
    for year in range(len(catch)):
        path[year], c = np.log(b), catch[year] / capacity
        for _ in range(8):
            k1 = r * b * (1 - b) - c
            k2 = r * (b + dt / 2 * k1) * (1 - b - dt / 2 * k1) - c
            k3 = r * (b + dt / 2 * k2) * (1 - b - dt / 2 * k2) - c
            k4 = r * (b + dt * k3) * (1 - b - dt * k3) - c
            b = max(b + dt / 6 * (k1 + k4 + 2 * (k2 + k3)), 1e-6)
    return path


@numba.njit(fastmath=True, error_model="numpy")
def residuals(position: Any, catch: Any, log_index: Any) -> Any:
    gaps = log_index - log_depletion(position, catch)
    return gaps - gaps.mean()


@numba.njit(fastmath=True, error_model="numpy")
def levenberg_marquardt(start: Any, catch: Any, log_index: Any) -> Any:
    """On log r and log K, with q in closed form."""
    at, damping = start.copy(), 1e-4
    gaps = residuals(at, catch, log_index)
    for _ in range(200):
        u = (residuals(at + np.array([1e-7, 0]), catch, log_index) - gaps) / 1e-7
        v = (residuals(at + np.array([0, 1e-7]), catch, log_index) - gaps) / 1e-7
        a, b, d, p, q = (
            (u * u).sum() * (1 + damping),
            (u * v).sum(),
            (v * v).sum() * (1 + damping),
            (u * gaps).sum(),
            (v * gaps).sum(),
        )
        step = np.array([b * q - d * p, b * p - a * q]) / (a * d - b * b)
        trial = residuals(at + step, catch, log_index)
        if (trial**2).sum() < (gaps**2).sum():
            at, gaps, damping = at + step, trial, damping / 10
        else:
            damping = max(damping * 10, 1e-6)
        if np.abs(step).max() < 1e-6:
            break
    return at


@numba.njit(parallel=True)
def refit(start: Any, catch: Any, log_indices: Any) -> Any:
    out = np.empty((len(log_indices), 2))
    for k in numba.prange(len(log_indices)):
        out[k] = levenberg_marquardt(start, catch, log_indices[k])
    return out
