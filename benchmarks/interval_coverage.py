"""How often nominal 95% intervals hold the truth, over seeded simulated stocks.

Each stock has its own productivity, size, fishing history and noise, and SciPy integrates it.
A fit that does not converge counts as a miss.
"""

import argparse
import json
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import jaxfish
from jaxfish.core.text import progress_bar, table

YEARS = 30
QUANTITIES = ("msy", "r", "K", "b_bmsy")


def simulated_stock(random: np.random.Generator) -> tuple[jaxfish.CatchData, dict[str, float]]:
    """Fishing rises to between 1 and 2 Fmsy. Some stocks then recover, and some never do."""
    r, capacity = random.uniform(0.2, 0.8), 10 ** random.uniform(2, 6)
    turn, peak, last = random.uniform(10, 20), random.uniform(1, 2), random.uniform(0.3, 1.5)
    rates = r / 2 * np.interp(np.arange(YEARS), [0, turn, YEARS], [0.1, peak, last])
    biomass, catches = [capacity], []
    for rate in rates * random.lognormal(0, 0.1, YEARS):
        catches.append(biomass[-1] * -np.expm1(-rate))
        path = solve_ivp(
            lambda t, b: r * b * (1 - b / capacity) - catches[-1], (0, 1), biomass[-1:], rtol=1e-10
        )
        biomass.append(path.y[0, -1])
    index = biomass[:-1] * random.lognormal(-5, random.uniform(0.1, 0.25), YEARS)
    truth = {"msy": r * capacity / 4, "r": r, "K": capacity, "b_bmsy": 2 * biomass[-1] / capacity}
    return jaxfish.CatchData(np.arange(YEARS), np.array(catches), {"index": index}), truth


def study(fits: int, replicates: int, seed: int) -> dict[str, Any]:
    random, converged = np.random.default_rng(seed), 0
    hits = {method: dict.fromkeys(QUANTITIES, 0) for method in ("hessian", "bootstrap")}
    hits["profile"] = {"msy": 0}
    with progress_bar(fits, "Coverage", "fit") as bar:
        for number in range(fits):
            data, truth = simulated_stock(random)
            fit = jaxfish.fit(data)
            bar.update()
            if not fit.ok:
                continue
            converged += 1
            draws = fit.bootstrap(replicates, seed=number)
            intervals = {
                "hessian": fit.intervals(),
                "bootstrap": {name: draws.interval(name) for name in QUANTITIES},
                "profile": {"msy": fit.profile("msy").interval},
            }
            for method, counts in hits.items():
                for name in counts:
                    # An end that was not found is NaN, and counts as a miss.
                    low, high = intervals[method][name]
                    counts[name] += bool(low <= truth[name] <= high)
    coverage = {
        method: {name: count / fits for name, count in counts.items()}
        for method, counts in hits.items()
    }
    settings = {"fits": fits, "replicates": replicates, "seed": seed}
    return settings | {"converged": converged, "coverage": coverage}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=500)
    parser.add_argument("--replicates", type=int, default=256, help="for each bootstrap")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    jaxfish.configure()
    report = study(options.fits, options.replicates, options.seed)
    if options.json:
        print(json.dumps(report))
        return
    print(
        f"{report['converged']} of {report['fits']} fits converged. Share of intervals that hold:"
    )
    rows = [
        [method, *(shares.get(name, np.nan) for name in QUANTITIES)]
        for method, shares in report["coverage"].items()
    ]
    print(table(["", *QUANTITIES], rows, digits=3))


if __name__ == "__main__":
    main()
