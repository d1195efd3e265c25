"""Large problems, written as a user would write them: as plain arrays.

The reference profits are from Radau collocation and IPOPT, confirmed by SciPy's integration. That
of 100 zones is the best that L-BFGS-B reached.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxfish

_ALBERT = {
    "r": [0.6546, 0.1112, 0.4770],
    "A": [[0, -0.005, -0.005], [0.005, 0, -0.004], [0.005, 0.004, 0]],
    "p": [22.7, 24, 200],
    "c": [713, 166, 2560],
    "mu": [0.1, 0.2, 0.4],
}


class Large(NamedTuple):
    problem: jaxfish.Problem
    equations: Callable[..., Any]  # again, in the scalar form of `equations.py`
    reference: float


class Vector(jaxfish.Model):
    """One effort for each state."""

    size: eqx.AbstractVar[int]

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(f"x{index + 1}" for index in range(self.size))

    @property
    def controls(self) -> tuple[str, ...]:
        return tuple(f"u{index + 1}" for index in range(self.size))


class Row(Vector):
    """Lake Albert's three species in a row of equal zones."""

    r: Array
    A: Array
    p: Array
    c: Array
    mu: Array
    K: Array
    D: Array
    size: int = eqx.field(static=True)

    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        x, u = state.reshape(-1, 3), control.reshape(-1, 3)
        beside = jnp.concatenate([x[:1], x[:-1]]) + jnp.concatenate([x[1:], x[-1:]])
        growth = self.r * (1 - x / self.K) + x @ self.A.T - u
        return jnp.ravel(x * growth + self.D * (beside - 2 * x))

    def profit(self, t: Array, state: Array, control: Array) -> Array:
        u = control.reshape(-1, 3)
        catch = u * state.reshape(-1, 3)
        return jnp.sum((self.p - self.mu * catch) * catch - self.c * u) / len(u)


class Chain(Vector):
    """Each species eats the three below it."""

    r: Array
    K: Array
    A: Array
    p: Array
    size: int = eqx.field(static=True)

    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        return state * (self.r * (1 - state / self.K) + self.A @ state - control)

    def profit(self, t: Array, state: Array, control: Array) -> Array:
        catch = control * state
        return jnp.sum((self.p - 0.1 * catch) * catch - 8 * control)


class Coast(Vector):
    """A logistic stock that diffuses along a coast, and is lost at both ends (Neubert 2003)."""

    dx: float
    size: int = eqx.field(static=True)

    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        padded = jnp.pad(state, 1)
        return state * (1 - state - control) + (padded[:-2] - 2 * state + padded[2:]) / self.dx**2

    def profit(self, t: Array, state: Array, control: Array) -> Array:
        return self.dx * jnp.sum(control * state)


def zones(count: int, reference: float, closed: int = 0) -> Large:
    quality = 1 + 0.4 * np.cos(np.pi * (np.arange(count) + 0.5) / count)
    capacity, rates = np.outer(quality, [38.24, 3.54, 9.36]), np.array([0.002, 0.0005, 0.004])
    v = {name: np.array(value) for name, value in _ALBERT.items()}
    v |= {"K": capacity, "D": rates * count**2}

    def equations(_: Any, x: Any, u: Any) -> Any:
        change, profit = [], 0
        for z, i in np.ndindex(count, 3):
            here, effort = x[3 * z + i], u[3 * z + i]
            growth = v["r"][i] * (1 - here / capacity[z, i]) - effort
            growth += sum(v["A"][i, j] * x[3 * z + j] for j in range(3) if j != i)
            flow = sum(x[3 * other + i] - here for other in (z - 1, z + 1) if 0 <= other < count)
            change.append(here * growth + v["D"][i] * flow)
            profit += (v["p"][i] - v["mu"][i] * effort * here) * effort * here - v["c"][i] * effort
        return change, profit / count

    problem = jaxfish.Problem(
        Row(**v, size=3 * count), initial=12, horizon=46, intervals=46, discount=0.01,
        upper=1.0 * (np.arange(3 * count) >= 3 * closed),
    )  # fmt: skip
    return Large(problem, equations, reference)


def chain(count: int, reference: float) -> Large:
    i = np.arange(1, count + 1)
    r, capacity, price = 0.6 + 0.4 * np.sin(i), 20 + 10 * np.cos(2 * i), 2.0 + i % 5
    links = sum((0.002 * np.eye(count, k=-k) - 0.006 * np.eye(count, k=k)) / k for k in (1, 2, 3))

    def equations(_: Any, x: Any, u: Any) -> Any:
        change, profit = [], 0
        for i in range(count):
            others = sum(links[i, j] * x[int(j)] for j in np.flatnonzero(links[i]))
            change.append(x[i] * (r[i] * (1 - x[i] / capacity[i]) + others - u[i]))
            profit += (price[i] - 0.1 * u[i] * x[i]) * u[i] * x[i] - 8 * u[i]
        return change, profit

    model = Chain(r, capacity, links, price, count)
    settings = {"horizon": 30, "intervals": 60, "discount": 0.05}
    return Large(jaxfish.Problem(model, initial=capacity / 2, **settings), equations, reference)


def coast(count: int, reference: float) -> Large:
    dx = 6 / (count + 1)

    def equations(_: Any, x: Any, u: Any) -> Any:
        y = [0, *(x[i] for i in range(count)), 0]
        change = [
            x[i] * (1 - x[i] - u[i]) + (y[i] - 2 * x[i] + y[i + 2]) / dx**2 for i in range(count)
        ]
        return change, dx * sum(u[i] * x[i] for i in range(count))

    initial = 0.5 * np.sin(np.pi * np.arange(1, count + 1) / (count + 1))
    settings = {"horizon": 10, "intervals": 50, "discount": 0.05}
    return Large(
        jaxfish.Problem(Coast(dx, count), initial=initial, **settings), equations, reference
    )


PROBLEMS: dict[str, Callable[[], Large]] = {
    "1 zone": functools.partial(zones, 1, 25.43243988),
    "5 zones": functools.partial(zones, 5, 798.09326988),
    "5 zones, one closed": functools.partial(zones, 5, 294.66271396, closed=1),
    "20 zones": functools.partial(zones, 20, 797.44932423),
    "100 zones": functools.partial(zones, 100, 797.467246),
    "chain of 10": functools.partial(chain, 10, 1321.36956911),
    "chain of 50": functools.partial(chain, 50, 5553.69345057),
    "coast of 10": functools.partial(coast, 10, 6.0513195),
    "coast of 30": functools.partial(coast, 30, 6.1158413),
}
