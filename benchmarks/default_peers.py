"""Peers in Numba for ensembles and the bootstrap, as its expert would write them.

Every peer keeps its members in the innermost loop, which LLVM vectorises, and takes the same RK4
steps as we do. `gap` is the largest relative difference between the two answers.
"""

import time

import numba
import numpy as np
from timing import timed

import jaxfish

BLOCK, BINS, MEMBERS = 64, 512, 65536
FAST = {"fastmath": True, "error_model": "numpy"}


def race(repeats, ours, theirs):
    """Alternates the runs, so that a busy machine slows both alike, and keeps the least times."""
    first = [timed(run, repeats=0) for run in (ours, theirs)]
    times = np.full(2, np.inf)
    for _ in range(repeats):
        for k, run in enumerate((ours, theirs)):
            time.sleep(0.02)  # for the other's threads to stop spinning
            began = time.perf_counter()
            run()
            times[k] = min(times[k], time.perf_counter() - began)
    return {
        "ratio": times[1] / times[0],
        "our_ms": 1e3 * times[0],
        "peer_ms": 1e3 * times[1],
        "our_first_s": first[0].first,
        "peer_first_s": first[1].first,
        "gap": float(np.max(abs(first[0].result / first[1].result - 1))),
    }


# Each model gives three rates and the profit, from the states, the growth rates g and the crowding
# c = r / K.
@numba.njit(inline="always", **FAST)
def albert_effort(x, y, z, g1, g2, g3, c1, c2, c3):
    a, b, c = 0.00541805 * x, 0.00086476 * y, 0.00666151 * z
    profit = (
        a * (22.7 - 0.1 * a)
        + b * (24 - 0.2 * b)
        + c * (200 - 0.4 * c)
        - (713 * 0.00541805 + 166 * 0.00086476 + 2560 * 0.00666151)
    )
    return (
        x * (g1 - c1 * x - 0.005 * (y + z)) - a,
        y * (g2 - c2 * y + 0.005 * x - 0.004 * z) - b,
        z * (g3 - c3 * z + 0.005 * x + 0.004 * y) - c,
        profit,
    )


@numba.njit(inline="always", **FAST)
def albert_yield(x, y, z, g1, g2, g3, c1, c2, c3):
    profit = 1.0 * (12.7 - 4 * 1.0) + 0.1 * (5 - 7 * 0.1) + 1.0 * (50 - 14 * 1.0)
    return (
        x * (g1 - c1 * x - 0.005 * (y + z)) - 1.0,
        y * (g2 - c2 * y + 0.005 * x - 0.004 * z) - 0.1,
        z * (g3 - c3 * z + 0.005 * x + 0.004 * y) - 1.0,
        profit,
    )


@numba.njit(inline="always", **FAST)
def two_prey(x, y, z, g1, g2, g3, c1, c2, c3):
    a, b = 0.02 / (1 + 0.1 * x), 0.03 / (1 + 0.2 * y)
    return (
        x * (g1 - c1 * x - 0.001 * y - a * z - 0.14),
        y * (g2 - c2 * y - 0.002 * x - b * z - 0.13),
        z * (1.5 * (a * x + b * y) - 1.125),
        0.28 * x + 0.52 * y + z - 52,
    )


def integrator(rates, keeps_profit=True, keeps_bands=False):
    @numba.njit(parallel=True, **FAST)
    def run(r, K, start, horizon, intervals, substeps, discount, low, scale):
        """Each member's final and lowest states and its profit; and at each grid time, each state's
        sum and histogram."""
        dt, threads = horizon / intervals / substeps, numba.get_num_threads()
        out, sums = np.empty((len(r), 7)), np.zeros((threads, intervals, 3))
        counts = np.zeros((threads, intervals if keeps_bands else 0, 3, BINS), np.int32)
        for thread in numba.prange(threads):
            now, lowest, bins = (
                np.empty((4, BLOCK)),
                np.empty((3, BLOCK)),
                np.empty(BLOCK, np.int32),
            )
            for block in range(thread, len(r) // BLOCK, threads):
                rows = slice(block * BLOCK, (block + 1) * BLOCK)
                g, c = r[rows].T.copy(), (r[rows] / K[rows]).T.copy()
                for j in range(3):
                    now[j], lowest[j] = start[j], start[j]
                now[3] = 0
                x, y, z, earned = now[0], now[1], now[2], now[3]
                for step in range(intervals * substeps):
                    w0, half = np.exp(-discount * step * dt) * dt / 6, np.exp(-discount * dt / 2)
                    for i in range(BLOCK):
                        g1, g2, g3, c1, c2, c3, x0, y0, z0 = (
                            g[0, i],
                            g[1, i],
                            g[-1, i],
                            c[0, i],
                            c[1, i],
                            c[-1, i],
                            x[i],
                            y[i],
                            z[i],
                        )
                        x1, y1, z1, p1 = rates(x0, y0, z0, g1, g2, g3, c1, c2, c3)
                        x2, y2, z2, p2 = rates(
                            x0 + dt / 2 * x1,
                            y0 + dt / 2 * y1,
                            z0 + dt / 2 * z1,
                            g1,
                            g2,
                            g3,
                            c1,
                            c2,
                            c3,
                        )
                        x3, y3, z3, p3 = rates(
                            x0 + dt / 2 * x2,
                            y0 + dt / 2 * y2,
                            z0 + dt / 2 * z2,
                            g1,
                            g2,
                            g3,
                            c1,
                            c2,
                            c3,
                        )
                        x4, y4, z4, p4 = rates(
                            x0 + dt * x3, y0 + dt * y3, z0 + dt * z3, g1, g2, g3, c1, c2, c3
                        )
                        x[i] = x0 + dt / 6 * (x1 + x4 + 2 * (x2 + x3))
                        y[i] = y0 + dt / 6 * (y1 + y4 + 2 * (y2 + y3))
                        z[i] = z0 + dt / 6 * (z1 + z4 + 2 * (z2 + z3))
                        if keeps_profit:
                            earned[i] += w0 * (p1 + half * (2 * (p2 + p3) + half * p4))
                    if keeps_bands and (step + 1) % substeps == 0:
                        k = step // substeps
                        for j in range(3):
                            total, first, width = 0.0, low[k, j], scale[k, j]
                            for i in range(BLOCK):
                                total += now[j, i]
                                lowest[j, i] = min(lowest[j, i], now[j, i])
                                bins[i] = np.int32(
                                    min(max((now[j, i] - first) * width, 0), BINS - 1)
                                )
                            sums[thread, k, j] += total
                            for i in range(BLOCK):
                                counts[thread, k, j, bins[i]] += 1
                out[rows, :4], out[rows, 4:] = now.T, lowest.T
        return out, sums.sum(0), counts.sum(0)

    return run


def ensemble_job(name, rates, outputs, substeps, **changes):
    """`outputs` of None asks for what a plain call gives: profit, final and lowest states, and
    bands."""
    problem, rng = jaxfish.load_scenario(name).problem.set(**changes), np.random.default_rng(0)
    draws = {
        key: np.asarray(problem.get(key)) * rng.uniform(0.8, 1.2, (MEMBERS, problem.get(key).size))
        for key in "rK"
    }
    run, columns = (
        integrator(rates, outputs != ["final_state"], outputs is None),
        3 if outputs == ["final_state"] else 4,
    )
    grid = (
        np.asarray(problem.initial),
        float(problem.horizon),
        problem.intervals,
        substeps,
        float(problem.discount),
    )
    middle = np.asarray(jaxfish.simulate(problem).state)[1:]

    def ours():
        found = jaxfish.ensemble(problem, draws, outputs=outputs, substeps=substeps, progress=False)
        last = [np.asarray(found.bands["state"].quantiles)[:, -1].max(0)] if outputs is None else []
        answers = np.column_stack(
            [found.outputs[key] for key in ("final_state", "objective")[: columns - 2]]
        )
        return np.concatenate([answers[:256].ravel(), *last])

    def theirs():
        out, _, counts = run(*draws.values(), *grid, middle / 2, BINS / middle)
        ends = (
            [
                np.argmax(counts.cumsum(-1) >= level * MEMBERS, -1)
                for level in (0.05, 0.25, 0.5, 0.75, 0.95)
            ]
            if outputs is None
            else []
        )
        return np.concatenate(
            [
                out[:256, :columns].ravel(),
                *((middle * (0.5 + (end + 0.5) / BINS))[-1] for end in ends[-1:]),
            ]
        )

    return race(7, ours, theirs)


@numba.njit(**FAST)
def residuals(log_r, log_capacity, catch, log_index, out):
    """Of a block of replicates, by 8 RK4 steps a year, with q in closed form. Returns their sums of
    squares."""
    r, inverse, b, dt = np.exp(log_r), np.exp(-log_capacity), np.ones(BLOCK), 1 / 8
    for year in range(len(catch)):
        for i in range(BLOCK):
            out[year, i] = log_index[year, i] - np.log(b[i])
        for _ in range(8):
            for i in range(BLOCK):
                x, c = b[i], catch[year] * inverse[i]
                k1 = r[i] * x * (1 - x) - c
                k2 = r[i] * (x + dt / 2 * k1) * (1 - x - dt / 2 * k1) - c
                k3 = r[i] * (x + dt / 2 * k2) * (1 - x - dt / 2 * k2) - c
                k4 = r[i] * (x + dt * k3) * (1 - x - dt * k3) - c
                b[i] = max(x + dt / 6 * (k1 + k4 + 2 * (k2 + k3)), 1e-6)
    out -= out.sum(0) / len(catch)
    return (out * out).sum(0)


@numba.njit(**FAST)
def refit_block(start, catch, log_index):
    """Levenberg-Marquardt on log r and log K."""
    r, capacity, damping = np.full(BLOCK, start[0]), np.full(BLOCK, start[1]), np.full(BLOCK, 1e-4)
    gaps, u, v, trial = (
        np.empty_like(log_index),
        np.empty_like(log_index),
        np.empty_like(log_index),
        np.empty_like(log_index),
    )
    misfit = residuals(r, capacity, catch, log_index, gaps)
    for _ in range(200):
        residuals(r + 1e-7, capacity, catch, log_index, u)
        residuals(r, capacity + 1e-7, catch, log_index, v)
        u[:], v[:] = (u - gaps) * 1e7, (v - gaps) * 1e7
        a, b, d, p, q = (
            (u * u).sum(0) * (1 + damping),
            (u * v).sum(0),
            (v * v).sum(0) * (1 + damping),
            (u * gaps).sum(0),
            (v * gaps).sum(0),
        )
        by_r, by_capacity = (b * q - d * p) / (a * d - b * b), (b * p - a * q) / (a * d - b * b)
        new = residuals(r + by_r, capacity + by_capacity, catch, log_index, trial)
        for i in range(BLOCK):
            if new[i] < misfit[i]:
                r[i], capacity[i], misfit[i], damping[i], gaps[:, i] = (
                    r[i] + by_r[i],
                    capacity[i] + by_capacity[i],
                    new[i],
                    damping[i] / 10,
                    trial[:, i],
                )
            else:
                damping[i] = max(damping[i] * 10, 1e-6)
        if max(np.abs(by_r).max(), np.abs(by_capacity).max()) < 1e-6:
            break
    return np.exp(r + capacity) / 4


@numba.njit(parallel=True)
def refit(start, catch, blocks):
    msy = np.empty((len(blocks), BLOCK))
    for k in numba.prange(len(blocks)):
        msy[k] = refit_block(start, catch, blocks[k])
    return msy.ravel()


def bootstrap():
    data = jaxfish.read_catches("example")
    fit, catch = jaxfish.fit(data), np.asarray(data.catch, float)
    start, log_index = (
        np.log([fit.parameters["r"], fit.parameters["K"]]),
        np.log(np.asarray(next(iter(data.indices.values())), float)),
    )
    errors = np.empty((len(catch), BLOCK))
    residuals(
        np.full(BLOCK, start[0]),
        np.full(BLOCK, start[1]),
        catch,
        np.tile(log_index[:, None], BLOCK),
        errors,
    )

    def theirs():
        drawn = (
            np.random.default_rng(0).choice(errors[:, 0], (1024 // BLOCK, len(catch), BLOCK))
            * (len(catch) / (len(catch) - 3)) ** 0.5
        )
        return np.quantile(
            refit(start, catch, (log_index - errors[:, 0])[:, None] + drawn), [0.025, 0.975]
        )

    return race(7, lambda: np.array(fit.bootstrap(1024, seed=0).interval("msy"), float), theirs)
