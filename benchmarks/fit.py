"""A 1,000-replicate bootstrap, against Numba, and against SciPy over `solve_ivp`.

All refit the same resampled indices from the same start, the estimate. SciPy is timed on a
sample of them. It gets a favourable setup: least squares on the log parameters
with q in closed form, and no more accuracy than the likelihood needs.
"""

import argparse
import time
from typing import Any

import numba_peers
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from timing import machine, report, timed

import jaxfish
from jaxfish.fitting.bootstrap import resample


def scipy_fit(catch: np.ndarray, log_index: np.ndarray, start: np.ndarray) -> float:
    """The least negative log-likelihood of a Schaefer model."""

    def residuals(position: np.ndarray) -> np.ndarray:
        r, capacity = np.exp(position)
        stock = [1.0]
        for taken in catch[:-1] / capacity:
            path = solve_ivp(
                lambda t, b, c: r * b * (1 - b) - c,
                (0, 1), stock[-1:], args=(taken,), rtol=1e-6, atol=1e-9, first_step=1,
            )  # fmt: skip
            stock.append(max(path.y[0, -1], 1e-6))
        gaps = log_index - np.log(stock)
        return gaps - gaps.mean()

    squares, count = 2 * least_squares(residuals, start, method="lm", ftol=1e-6).cost, len(catch)
    return count * (np.log(2 * np.pi * squares / count) + 1) / 2


def compare(replicates: int, sample: int, seed: int) -> dict[str, Any]:
    data = jaxfish.read_catches("example")
    fitting = timed(lambda: jaxfish.fit(data))
    fit = fitting.result
    ours = timed(lambda: fit.bootstrap(replicates, seed=seed), repeats=10)
    if ours.result.failures:
        raise SystemExit(f"{ours.result.failures} replicates failed, so the rest do not line up")

    indices = resample(fit._estimate, replicates, np.random.default_rng(seed), 1).observed[:, 0]
    start = np.log([fit.parameters["r"], fit.parameters["K"]])
    compiled = timed(
        lambda: numba_peers.refit(start, data.catch.astype(float), indices), repeats=10
    )
    msy = np.exp(compiled.result.sum(axis=1)) / 4
    began = time.perf_counter()
    theirs = [scipy_fit(data.catch, index, start) for index in indices[:sample]]
    scipy_seconds = (time.perf_counter() - began) / len(theirs) * replicates
    return {
        "machine": machine(),
        "sizes": {"replicates": replicates, "scipy_sample": len(theirs)},
        "seconds": {
            "compile": fitting.compile + ours.compile,
            "fit": fitting.warm,
            "bootstrap": ours.warm,
            "numba": compiled.warm,
            "numba_compile": compiled.compile,
            "scipy": scipy_seconds,
        },
        "largest_gaps": {
            "nll_to_scipy": float(np.max(np.abs(ours.result.nll[: len(theirs)] - theirs))),
            "msy_to_numba": float(np.max(np.abs(ours.result.values["msy"] / msy - 1))),
        },
        "speedup": {"numba": compiled.warm / ours.warm, "scipy": scipy_seconds / ours.warm},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sample", type=int, default=30, help="replicates that SciPy refits")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    jaxfish.configure(cache=False)
    report(compare(1000, options.sample, options.seed), as_json=options.json)


if __name__ == "__main__":
    main()
