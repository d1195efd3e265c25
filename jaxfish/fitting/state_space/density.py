"""The joint density of the states and the observations, for one set of parameters.

    dB = [r/(n-1) (1 - (B/K)^(n-1)) - F] B dt + sdb B dW        d log F = sdf dV

The states are x = log B and f = log F, in Euler steps of a sixteenth of a year.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfish.fitting.records import FitData
from jaxfish.fitting.state_space.banded import Curvature
from jaxfish.models.ecology import exprel

NODES_A_YEAR = 16
STEP = 1 / NODES_A_YEAR
# SPiCT's vague prior on the first log (B/K) and log F, and its guard on the walk of log F.
FIRST_CENTRE, FIRST_SD, _F_DRIFT = -0.2234, 10.0, 1e-8
HALF_LOG_TAU = np.log(2 * np.pi) / 2

States = tuple[Array, Array]  # x and f at each node


class Parameters(NamedTuple):
    """`q` has a value for each index, and `sd` for the catches and then each index."""

    r: Array
    K: Array
    shape: Array
    sdb: Array
    sdf: Array
    q: Array
    sd: Array


class Design(NamedTuple):
    """What every fit of one stock shares. Series are the catches and then each index.

    Attributes:
        weight: [series, year]: what multiplies each observation's standard deviation.
        index_node: [index, year]: the node that each index reads.
        first_node: That of the earliest observation.
        status_node: The last one that is not after the last observation.
        depletion: The centre and standard deviation of the prior on the first log (B/K).
        is_open: For each year, whether the fishery was open. In a closed year nothing is caught,
            and f walks on unseen, as the rate at which the fleet would have fished.
    """

    weight: Any
    index_node: Any
    first_node: Any
    status_node: Any
    depletion: Any
    is_open: Any


def normal_nll(error: Array, sd: ArrayLike) -> Array:
    return (error / sd) ** 2 / 2 + jnp.log(sd) + HALF_LOG_TAU


class Density(NamedTuple):
    """Before the design's first node and after the data's `steps`, the states merely walk at
    random. That changes no result, and lets stocks of different lengths share a program."""

    parameters: Parameters
    design: Design
    data: FitData

    def _next_x(self, x: Array, f: Array) -> Array:
        p, node = self.parameters, np.arange(len(x))
        depletion = x - jnp.log(p.K)
        growth = -p.r * depletion * exprel((p.shape - 1) * depletion)
        is_live = (node >= self.design.first_node) & (node < self.data.steps)
        fishing = jnp.repeat(self.design.is_open, NODES_A_YEAR) * jnp.exp(f)
        return x + jnp.where(is_live, STEP * (growth - fishing - p.sdb**2 / 2), 0)

    def expected(self, states: States) -> Array:
        """[series, year]: the logarithm of each observation, without its error."""
        x, f = states
        catch = jnp.log(STEP * jnp.exp(x + f).reshape(-1, NODES_A_YEAR).sum(axis=1))
        indices = jnp.log(self.parameters.q)[:, None] + x[self.design.index_node]
        return jnp.concatenate([catch[None], indices])

    @property
    def sd(self) -> Array:
        return self.parameters.sd[:, None] * self.design.weight

    def nll(self, states: States) -> Array:
        (x, f), p, data, first = states, self.parameters, self.data, self.design.first_node
        jump = jnp.where(np.arange(1, len(f)) == data.jump[0], data.jump[1], 0)
        steps = normal_nll(x[1:] - self._next_x(x, f)[:-1], p.sdb * STEP**0.5)
        steps += normal_nll(f[1:] - f[:-1] - _F_DRIFT - jump, p.sdf * STEP**0.5)
        errors = normal_nll(jnp.where(data.seen, data.observed - self.expected(states), 0), self.sd)
        centre, spread = self.design.depletion
        start = normal_nll(x[first] - jnp.log(p.K) - centre, spread)
        start += normal_nll(f[first] - FIRST_CENTRE, FIRST_SD)
        return jnp.sum(steps) + jnp.sum(data.seen * errors) + start

    def curvature(self, states: States, is_exact: ArrayLike = True) -> Curvature:
        """The Hessian in the states; or Gauss and Newton's part, which is positive definite."""
        (x, f), p, design = states, self.parameters, self.design
        node, one = jnp.arange(len(x)), jnp.ones_like(x)
        x_precision, f_precision = ((node > 0) / (sd**2 * STEP) for sd in (p.sdb, p.sdf))

        # The next x is a term in x plus a term in f, so one directional derivative of its gradient
        # gives both second derivatives.
        def slopes(x: Array, f: Array) -> States:
            return jax.grad(lambda *at: jnp.sum(self._next_x(*at)), (0, 1))(x, f)

        (by_x, by_f), (by_xx, by_ff) = jax.jvp(slopes, (x, f), (one, one))
        pull = is_exact * jnp.append(self._next_x(x, f)[:-1] - x[1:], 0) / (p.sdb**2 * STEP)

        precision = self.data.seen / self.sd**2
        caught = jnp.exp(x + f).reshape(-1, NODES_A_YEAR)
        share = caught / caught.sum(axis=1, keepdims=True)
        excess = is_exact * precision[0] * (self.expected(states)[0] - self.data.observed[0])
        shared, is_first = jnp.ravel(excess[:, None] * share), node == design.first_node
        is_year_end = np.arange(NODES_A_YEAR) == NODES_A_YEAR - 1
        surveyed = jnp.zeros_like(x).at[design.index_node].add(precision[1:])
        return Curvature(
            x_precision=x_precision,
            f_precision=f_precision,
            x_by_x=by_x,
            x_by_f=by_f,
            xx=pull * by_xx + shared + surveyed + is_first / design.depletion[1] ** 2,
            xf=shared,
            ff=pull * by_ff + shared + is_first / FIRST_SD**2,
            share=share.ravel(),
            ss=jnp.ravel((precision[0] - excess)[:, None] * is_year_end),
            continues=1.0 * jnp.tile(~is_year_end, len(caught)),
        )
