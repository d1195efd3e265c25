"""Checking a derivation, as it is printed, against automatic differentiation of the model."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
import sympy
from jaxtyping import Array
from sympy import Expr

from jaxfish.core.errors import InputError
from jaxfish.core.precision import epsilon
from jaxfish.models import syntax
from jaxfish.models.contract import Model, is_pulsed, pulse_of, terminal_value_at
from jaxfish.models.expressions import evaluate
from jaxfish.models.problem import Problem, signed_mask, state_scale, time_span
from jaxfish.models.scales import control_scale
from jaxfish.symbolic.printing import as_text
from jaxfish.symbolic.system import OptimalitySystem

POINTS = 32
_DISCOUNT = 0.37
_TRIALS = 64


def _hamiltonian(model: Model, t: Array, state: Array, control: Array, costate: Array) -> Array:
    return model.profit(t, state, control) + costate @ model.dynamics(t, state, control)


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, 0, 0, 0, 0))
def _by_autodiff(
    model: Model, t: Array, state: Array, control: Array, costate: Array
) -> dict[str, Array]:
    value, (by_state, by_control) = jax.value_and_grad(
        lambda x, u: _hamiltonian(model, t, x, u, costate), (0, 1)
    )(state, control)
    found = {
        "hamiltonian": value[None],
        "costate_rates": _DISCOUNT * costate - by_state,
        "control_gradient": by_control,
        "transversality": jax.grad(lambda x: 1.0 * terminal_value_at(model, t, x))(state),
    }
    if is_pulsed(model):
        slopes = jax.grad(lambda x, u: costate @ pulse_of(model, t, x, u), (0, 1))(state, control)
        found["costate_jumps"], found["pulse_gradient"] = slopes
    return found


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, 0, 0, 0))
def _flows(model: Model, t: Array, state: Array, controls: Array) -> tuple[Array, Array]:
    """The profit and the rates at each point, for each of that point's rows of controls."""
    return jax.vmap(lambda u: (model.profit(t, state, u), model.dynamics(t, state, u)))(controls)


class CheckPoints:
    """Random times, states, controls and costates at which a derivation is checked."""

    def __init__(self, problem: Problem, system: OptimalitySystem) -> None:
        random, self.problem, self.system = np.random.default_rng(0), problem, system
        self.sizes = jax.device_get(eqx.filter_jit(control_scale)(problem))
        shape = (POINTS, problem.initial.size)
        self.t = np.asarray(time_span(problem)) * random.random(POINTS)
        self.state = np.asarray(state_scale(problem.initial)) * random.uniform(0.2, 1.5, shape)
        self.state *= np.where(signed_mask(problem.model) & (random.random(shape) < 0.4), -1, 1)
        shares = random.uniform(0.05, 0.95, (POINTS, problem.lower.size))
        self.control = np.asarray(self.sizes.at(shares))

        # A costate matters when it prices a change in its rate like the change in the profit. The
        # samples lie on both sides of that size, since the best control often jumps there.
        rows = self.sizes.at(shares[:, None] * np.linspace(0.1, 1, _TRIALS + 3)[:, None])
        profit, rates = map(np.asarray, _flows(problem.model, self.t, self.state, rows))
        with np.errstate(all="ignore"):
            worth = np.ptp(profit, axis=1)[:, None] / np.ptp(rates, axis=1)
        signs = np.where(np.arange(POINTS) % 4, 1, -1)[:, None]
        spread = 10 ** random.uniform(-2, 2, (POINTS, 1)) * random.uniform(0.5, 1, shape)
        self.costate = signs * spread * np.where(np.isfinite(worth) & (worth > 0), worth, 1)

    def largest_error(self) -> float:
        """The largest gap between a printed expression and autodiff, relative to its size.

        A gap beyond rounding error raises, so that a wrong derivation is never shown.
        """
        at = self.t, self.state, self.control, self.costate
        expected = jax.device_get(_by_autodiff(self.problem.model, *at))
        expressions = self.system._asdict() | {"hamiltonian": [self.system.hamiltonian]}
        exact = np.hstack(list(expected.values()))
        found = self._printed([each for name in expected for each in expressions[name]])
        is_finite = np.isfinite(exact)
        if not is_finite.any(axis=0).all():
            raise InputError("the derivation cannot be checked: the model is NaN near its start")
        exact, found = np.where(is_finite, exact, 0), np.where(is_finite, found, 0)
        size = np.abs(exact).max(axis=0) + 1e-6 * np.abs(exact).max() + 1e-300
        error = float(np.max(np.abs(found - exact) / size))
        if not error < epsilon() ** 0.5:
            raise InputError(
                "the derivation disagrees with automatic differentiation, so it is not shown; "
                "stop_gradient or a custom derivative in the model can cause that"
            )
        return error

    def maximiser(self, index: int) -> Expr | None:
        """The first closed form for a control that maximises the Hamiltonian, or None.

        Moved to the nearer bound if it lies outside them, it must do as well at every point as
        each of many trial values, both near it and across the control's range.
        """
        low, high = self.problem.lower[index], self.problem.upper[index]
        # The Hamiltonian has no value at an infinite bound, so a vast one stands in for it.
        vast = 1e9 * float(self.sizes.size[index])
        low, high = np.nan_to_num([low, high], posinf=vast, neginf=-vast)
        reach = np.outer([-1, 1], np.geomspace(1e-5, 1e2, _TRIALS // 2 - 1)).ravel()
        far = np.append(self.sizes.origin[index] + reach * self.sizes.reach[index], [low, high])
        is_own = np.arange(self.control.shape[1]) == index
        for root in self.system.roots[index]:
            if root.has(sympy.I, sympy.LambertW, sympy.zoo, sympy.nan, sympy.erfinv):
                continue
            finite = root.xreplace({sympy.oo: sympy.Float(vast), -sympy.oo: sympy.Float(-vast)})
            near = np.clip(self._printed([finite]), low, high) * [1, 0.99, 1.01]
            trials = np.clip(np.hstack([near, np.tile(far, (POINTS, 1))]), low, high)
            rows = np.where(is_own, trials[..., None], self.control[:, None])
            profit, rates = map(np.asarray, _flows(self.problem.model, self.t, self.state, rows))
            with np.errstate(all="ignore"):
                terms = np.dstack([profit, self.costate[:, None] * rates])
                values = terms.sum(axis=2)
                best = np.where(np.isfinite(values), values, -np.inf)[:, 1:].max(axis=1)
                is_best = values[:, 0] + epsilon() ** 0.6 * np.abs(terms[:, 0]).sum(axis=1) >= best
            if np.all(is_best | np.isinf(best)):
                return root
        return None

    def _printed(self, expressions: Sequence[Expr]) -> np.ndarray:
        """The values as [point, expression]. Parsing the printed text checks the printer too."""
        system, model = self.system, self.system.model
        values = {
            model.time: self.t,
            system.horizon: self.t,
            system.discount: _DISCOUNT,
            **model.parameters,
        }
        vectors = (self.state, self.control, self.costate)
        for symbols, vector in zip(
            (model.states, model.controls, system.costates), vectors, strict=True
        ):
            values.update(zip(symbols, vector.T, strict=True))
        trees = [syntax.parse("a derived expression", as_text(each)).tree for each in expressions]
        named = {str(symbol): np.full(POINTS, value) for symbol, value in values.items()}
        return np.stack([evaluate(tree, named) + np.zeros(POINTS) for tree in trees], axis=1)
