"""Trained feedback rules, valued independently against known optima."""

import argparse
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.linalg import solve_banded
from timing import machine, report

import jaxfish

# (sigma, mu) of the scenario noisy-stock, and the value from the Hamilton-Jacobi-Bellman equation.
ONE_STOCK = {(0.2, 0.0): 185.9002, (0.3, 0.02): 110.65587}
THREE_SPECIES = Path(__file__).parents[1] / "examples" / "three-species.toml"


def exact_value(policy: Any, sigma: float, mu: float) -> float:
    """From a stock of 30 and for ever, by central differences of the linear equation that a fixed
    rule's value obeys, in log x."""
    y, h = np.linspace(np.log(1e-3), np.log(2000), 40_001, retstep=True)
    x = np.exp(y)
    rate = np.asarray(jax.vmap(lambda stock: policy(0.0, stock))(x[:, None]))[:, 0]
    drift, spread = (0.5 * (1 - x / 100) - rate - sigma**2 / 2) / (2 * h), sigma**2 / (2 * h**2)
    up, down = np.append((spread + drift)[:-1], 0), np.append(0, (spread - drift)[1:])
    bands = [np.roll(-up, 1), 0.05 + up + down, np.roll(-down, -1)]
    value = solve_banded((1, 1), np.array(bands), rate * x - 10 * rate - mu * (rate * x) ** 2)
    return float(np.interp(np.log(30), y, value))


def three_species_rewards(policy: Any, runs: int = 10_000) -> np.ndarray:
    """The published benchmark, in NumPy."""
    rng, act = (
        np.random.default_rng(1),
        jax.jit(jax.vmap(lambda t, state: policy(t, state), (None, 1), 1)),
    )
    state = np.array([[0.5], [0.5], [0.7]]) + 0.02 * rng.standard_normal((3, runs))
    reward, is_running = np.zeros(runs), np.ones(runs, bool)
    for year in range(1, 201):
        caught = np.asarray(act(year - 1.0, state)) * state[:2]
        x, y, z = left = np.vstack([state[:2] - caught, state[2]])
        eaten = 0.3 * z * left[:2] ** 2 / (0.09 + left[:2] ** 2)
        change = [
            x * (1 - x) - eaten[0] - 0.1 * x * y,
            y * (1 - y) - 1.1 * eaten[1] - 0.1 * x * y,
            0.1 * z * (x + 1.1 * y - 1),
        ]
        state = np.maximum(left + change + 0.1 * left * rng.standard_normal((3, runs)), 0)
        has_ended = is_running & np.any(state <= 0.05, axis=0)
        reward += is_running * caught.sum(axis=0) - has_ended * 100 / year
        is_running &= ~has_ended
    return reward


def trained(name: str, *arguments: Any, **options: Any) -> tuple[Any, dict[str, Any]]:
    jax.clear_caches()
    start = time.perf_counter()
    found = jaxfish.optimize_feedback(*arguments, **options)
    row = {"problem": name, "seconds": time.perf_counter() - start, "ok": bool(found.ok)}
    row |= {kind: each.objective for kind, each in found.rules.items()}
    return found.policy, row | {"error": found.objective_error}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    given, rows = parser.parse_args(), []
    jaxfish.configure(cache=False)
    stock = jaxfish.load_scenario("noisy-stock").problem
    for (sigma, mu), best in ONE_STOCK.items():
        policy, row = trained(f"sigma {sigma}, mu {mu}", stock.set(sigma=sigma, mu=mu))
        rows.append(row | {"independent": exact_value(policy, sigma, mu), "reference": best})
    three = jaxfish.load_scenario(THREE_SPECIES)
    policy, row = trained("three species", three.problem, three.uncertainty, **three.feedback)
    rows.append(row | {"independent": three_species_rewards(policy).mean(), "reference": 68.75})
    report({"machine": machine(), "feedback": rows}, as_json=given.json)


if __name__ == "__main__":
    main()
