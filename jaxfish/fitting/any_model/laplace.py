"""Laplace's approximation for any chain of noisy steps, at a cost that is linear in their number.

Step j takes the state z[j] and standard normal numbers w[j] to z[j + 1], and gives standardised
errors e[j] of what is observed there. The integral is over the numbers w, and not over the states,
so a state needs no noise of its own. Finding their mode is a problem of optimal control: minimise
(|w|^2 + |e|^2) / 2 along the chain. Newton's method solves it by multiple shooting, with all steps
differentiated at once, and the pivots of its Riccati recursion multiply to the determinant of the
Hessian. Arrays have a first axis of steps, except inside a `Steps` function.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfish.kernels.lanes import select

# From the parameters and [w and z, step], the lane-wise next states and errors.
Steps = Callable[[PyTree, Array], tuple[Array, Array]]
_MAX_ITERATIONS = 40
# Newton's method squares the error, so a step this short leaves only rounding.
_LAST_STEP = 1e-6
# Further from the mode than this, the Hessian's terms in the residuals mislead more than they help.
_NEAR = 0.5
_LONGEST_STEP = 3.0


class Chain(NamedTuple):
    """Each step's numbers w followed by its first state z, and the multiplier of its end state."""

    variables: Float[Array, "steps variables"]
    costate: Float[Array, "steps states"]


class _Expansion(NamedTuple):
    """Each step to second order in its variables. The defect is its end less the next one's start.

    The cost is (|w|^2 + |e|^2) / 2, and the Hessian is that of the cost plus costate times end.
    """

    defect: Array
    errors: Array
    jacobian: Array
    error_jacobian: Array
    gradient: Array
    hessian: Array


class _Factor(NamedTuple):
    """From the Riccati recursion, in the variables followed by a constant 1.

    Attributes:
        pivots, rows: Number i of w is best at -rows[i] times those, with the curvature pivots[i].
        later: The quadratic cost to go, from the step's end.
    """

    pivots: Array
    rows: Array
    later: Array


class Integral(NamedTuple):
    """Minus the logarithm of the mean of exp(-|e|^2 / 2) over w, and what comes with it.

    Attributes:
        value: NaN if there is no mode that could be found.
        by_parameters: Its gradient.
        mode, errors: The chain at the mode, and its errors there.
        variance: Of each variable, given the parameters.
        deviation: From the mode, for a draw from the normal approximation.
        linearised: The slopes of the next state and of the errors, in the variables.
    """

    value: Array
    by_parameters: PyTree
    mode: Chain
    errors: Array
    variance: Array
    deviation: Array
    linearised: tuple[Array, Array]


def _times(left: Array, right: Array) -> Array:
    """A matrix product that XLA fuses into the loop, where a call of BLAS would cost far more."""
    return jnp.sum(left[..., None] * right[..., None, :, :], axis=-2)


def _noise_count(chain: Chain) -> int:
    return chain.variables.shape[1] - chain.costate.shape[1]


def _expand(steps: Steps, parameters: PyTree, chain: Chain, is_exact: Array | bool) -> _Expansion:
    """Unless `is_exact`, the Hessian is Gauss and Newton's, which is positive definite."""
    variables, count = chain.variables.T, _noise_count(chain)

    # The steps are independent, so a shift that they all share gives each one's own derivatives.
    def first_order(variables: Array) -> tuple[Array, Array, Array]:
        (end, errors), pull_back = jax.vjp(lambda v: steps(parameters, v), variables)
        return end, errors, pull_back((chain.costate.T, errors))[0]

    unit = np.eye(len(variables))
    (end, errors, _), slopes = jax.vmap(
        lambda shift: jax.jvp(first_order, (variables,), (shift + 0 * variables,)), 0, (None, 0)
    )(unit[..., None])
    jacobian, error_jacobian, hessian = (each.T for each in slopes)
    if is_exact is not True:
        hessian = jnp.where(is_exact, hessian, _times(error_jacobian.mT, error_jacobian))
    is_noise = np.arange(len(unit)) < count
    gradient = _times(errors.T[:, None], error_jacobian)[:, 0] + is_noise * chain.variables
    defect = jnp.pad(end.T[:-1] - chain.variables[1:, count:], ((0, 1), (0, 0)))
    return _Expansion(
        defect, errors.T, jacobian, error_jacobian, gradient, hessian + unit * is_noise
    )


def _affine(jacobian: Array, defect: Array) -> Array:
    """The map from a step's variables and 1 to the next state and 1."""
    last = np.eye(jacobian.shape[-1] + 1)[-1:] + 0 * defect[:, :1, None]
    return jnp.concatenate([jnp.concatenate([jacobian, defect[..., None]], axis=2), last], axis=1)


def _factorise(hessian: Array, gradient: Array, onward: Array) -> _Factor:
    """Eliminate each step's numbers w, from the last step to the first."""
    count = onward.shape[2] - onward.shape[1]
    edge = jnp.pad(gradient, ((0, 0), (0, 1)))[:, None]
    costs = jnp.concatenate([jnp.concatenate([hessian, gradient[..., None]], axis=2), edge], axis=1)

    def step(later: Array, own: tuple[Array, Array]) -> tuple[Array, _Factor]:
        cost, onward = own
        cost += _times(onward.T, _times(later, onward))
        pivots, rows = list[Array](), list[Array]()
        for done in range(count):
            row = cost[0, 1:] / cost[0, 0]
            pivots, rows = [*pivots, cost[0, 0]], [*rows, jnp.pad(row, (done + 1, 0))]
            cost = cost[1:, 1:] - cost[0, 1:, None] * row
        # Rounding leaves the cost a little unsymmetric, and an unstable model would magnify that.
        return (cost + cost.T) / 2, _Factor(jnp.stack(pivots), jnp.stack(rows), later)

    return jax.lax.scan(step, jnp.zeros(onward.shape[1:2] * 2), (costs, onward), reverse=True)[1]


def _substitute(factor: _Factor, onward: Array, extra: Array) -> Chain:
    """The minimum of the quadratic model, with its costates, if `extra` is added to each w."""
    count = factor.pivots.shape[1]

    def step(state: Array, own: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        rows, onward, extra = own
        for at in reversed(range(count)):
            number = extra[at] - jnp.sum(rows[at, at + 1 :] * state)
            state = jnp.concatenate([number[None], state])
        end = jnp.sum(onward * state, axis=1)
        return end, (state, end)

    start = jnp.eye(onward.shape[1])[-1]
    found: tuple[Array, Array] = jax.lax.scan(step, start, (factor.rows, onward, extra))[1]
    return Chain(found[0][:, :-1], jnp.sum(factor.later * found[1][:, None], axis=2)[:, :-1])


class _Search(NamedTuple):
    """The state of the search for the mode.

    Attributes:
        before: The chain before the last step, to go back toward if the model fails after it.
        size, share: The length of the last Newton step, and the share of it that was taken.
        is_exact: Which Hessian the next step uses.
    """

    chain: Chain
    before: Chain
    size: Array | float
    share: Array | float
    is_exact: Array | bool
    has_converged: Array | bool
    iterations: Array | int


def _mode(steps: Steps, parameters: PyTree, start: Chain, is_watched: np.ndarray) -> _Search:
    """Newton's method. A step is shortened if it is long, or no shorter than the one before."""

    def iterate(search: _Search) -> _Search:
        chain, here = search.chain, _expand(steps, parameters, search.chain, search.is_exact)
        onward = _affine(here.jacobian, here.defect)
        factor = _factorise(here.hessian, here.gradient, onward)
        step, costate = _substitute(factor, onward, jnp.zeros_like(factor.pivots))
        size, is_definite = jnp.max(jnp.abs(step) * is_watched), jnp.all(factor.pivots > 0)
        is_finite = jnp.isfinite(jnp.sum(here.hessian) + jnp.sum(here.defect))
        is_sound = is_finite & is_definite
        share = jnp.where(size < search.size, 2 * search.share, search.share / 2).clip(1 / 8, 1)
        length = jnp.minimum(share, _LONGEST_STEP / size)
        moved = Chain(chain.variables + length * step, costate)
        back = jax.tree.map(lambda a, b: jnp.where(is_finite, a, (a + b) / 2), chain, search.before)
        return _Search(
            chain=select(is_sound, moved, back),
            before=select(is_sound, chain, search.before),
            size=jnp.where(is_sound, size, jnp.inf),
            share=jnp.where(is_sound, share, search.share),
            is_exact=is_sound & (size < _NEAR),
            has_converged=search.is_exact & is_sound & (length == 1) & (size < _LAST_STEP),
            iterations=jnp.where(
                is_finite | (search.iterations > 0), search.iterations + 1, _MAX_ITERATIONS
            ),
        )

    return jax.lax.while_loop(
        lambda search: ~search.has_converged & (search.iterations < _MAX_ITERATIONS),
        iterate,
        _Search(start, start, jnp.inf, 1.0, True, False, 0),
    )


def integrate(
    steps: Steps, parameters: PyTree, start: Chain, is_watched: np.ndarray, normals: Array
) -> Integral:
    """The gradient allows for the mode's own movement, by the implicit function theorem.

    Args:
        steps: It must ignore the first step's state, and take that from the parameters.
        parameters: Arrays of floats.
        start: A guess of the mode.
        is_watched: The variables whose changes have no unit, and so can measure a step.
        normals: Standard normal numbers like w, for the draw.
    """
    found = _mode(steps, parameters, start, is_watched)
    mode, count = found.chain, _noise_count(start)

    def volume(parameters: PyTree, chain: Chain, added: Array) -> tuple[Array, PyTree]:
        here = _expand(steps, parameters, chain, True)
        hessian = here.hessian + added[..., None] * np.eye(added.shape[1])
        onward = _affine(here.jacobian, jnp.zeros_like(here.defect))
        factor = _factorise(hessian, jnp.zeros_like(added), onward)
        return jnp.sum(jnp.log(factor.pivots)) / 2, (here, factor, onward)

    # The slope of a log-determinant in a diagonal entry is that entry of the inverse.
    (half_log_determinant, (here, factor, onward)), (direct, by_chain, half_variance) = (
        jax.value_and_grad(volume, (0, 1, 2), has_aux=True)(parameters, mode, 0 * mode.variables)
    )
    # Solving the mode's linearised conditions turns the slopes in the chain into weights on them.
    pushed = _affine(here.jacobian, by_chain.costate)
    weights = _substitute(_factorise(here.hessian, by_chain.variables, pushed), pushed, 0 * normals)

    def weighted_conditions(parameters: PyTree) -> Array:
        def lagrangian(variables: Array) -> tuple[Array, Array]:
            end, errors = steps(parameters, variables.T)
            return jnp.sum(errors**2) / 2 + jnp.sum(mode.costate * end.T), end.T

        value, slope, end = jax.jvp(
            lagrangian, (mode.variables,), (weights.variables,), has_aux=True
        )
        return value + slope + jnp.sum(weights.costate * end)

    cost = (jnp.sum(here.errors**2) + jnp.sum(mode.variables[:, :count] ** 2)) / 2
    return Integral(
        value=jnp.where(found.has_converged, cost + half_log_determinant, jnp.nan),
        by_parameters=jax.tree.map(jnp.add, direct, jax.grad(weighted_conditions)(parameters)),
        mode=mode,
        errors=here.errors,
        variance=2 * half_variance,
        deviation=_substitute(factor, onward, normals / jnp.sqrt(factor.pivots)).variables,
        linearised=(here.jacobian, here.error_jacobian),
    )


def innovations(
    mode: np.ndarray,
    errors: np.ndarray,
    linearised: tuple[np.ndarray, np.ndarray],
    seen: np.ndarray,
) -> np.ndarray:
    """Each error against its forecast from those before it, in standard deviations: Kalman's
    filter for the chain as it is linearised at the mode. NaN where nothing is seen."""
    size, states = mode.shape[1], linearised[0].shape[1]
    count, found = size - states, np.full(errors.shape, np.nan)
    mean, covariance = np.zeros(states), np.zeros((states, states))
    for step, (onward, slopes) in enumerate(zip(*linearised, strict=True)):
        mean, joint = np.concatenate([-mode[step, :count], mean]), np.eye(size)
        joint[count:, count:] = covariance
        for series in np.flatnonzero(seen[step]):
            surprise, shared = errors[step, series] + slopes[series] @ mean, joint @ slopes[series]
            variance = 1 + slopes[series] @ shared
            found[step, series] = surprise / np.sqrt(variance)
            mean, joint = (
                mean - shared * surprise / variance,
                joint - np.outer(shared, shared) / variance,
            )
        mean, covariance = onward @ mean, onward @ joint @ onward.T
    return found
