"""Checking a derivation, as it is printed, against automatic differentiation of the model."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import sympy

from jaxfish.core.errors import InputError
from jaxfish.core.precision import epsilon
from jaxfish.models import syntax
from jaxfish.models.contract import Model, is_pulsed, pulse_of, terminal_value_at
from jaxfish.models.expressions import evaluate
from jaxfish.models.problem import Problem, state_scale
from jaxfish.symbolic.printing import as_text
from jaxfish.symbolic.system import OptimalitySystem

POINTS = 32
_DISCOUNT = 0.37


def _hamiltonian(model: Model, t: Any, state: Any, control: Any, costate: Any) -> Any:
    return model.profit(t, state, control) + costate @ model.dynamics(t, state, control)


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, 0, 0, 0, 0))
def _by_autodiff(model: Model, t: Any, state: Any, control: Any, costate: Any) -> dict[str, Any]:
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


class Check:
    """Random times, states, controls and costates at which the two are compared."""

    def __init__(self, problem: Problem, system: OptimalitySystem) -> None:
        random, self.model, self.system = np.random.default_rng(0), problem.model, system
        shape = (POINTS, problem.initial.size)
        self.t = problem.horizon * random.random(POINTS)
        self.state = np.asarray(state_scale(problem.initial)) * random.uniform(0.2, 1.5, shape)
        shares = random.uniform(0.05, 0.95, (POINTS, problem.lower.size))
        self.control = problem.lower + shares * (problem.upper - problem.lower)
        signs = np.where(np.arange(POINTS) % 4, 1, -1)[:, None]
        self.costate = (
            signs * 10 ** random.uniform(-2, 1, (POINTS, 1)) * random.uniform(0.5, 1, shape)
        )

    def largest_error(self) -> float:
        """Relative to each expression's size. It raises if that is more than rounding."""
        expected = self._autodiff(self.control)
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

    def maximiser(self, index: int) -> Any:
        """The candidate for a control at which dH/du falls through zero, or None."""
        for root in self.system.roots[index]:
            if root.has(sympy.I, sympy.LambertW, sympy.zoo, sympy.nan, sympy.erfinv):
                continue
            value = self._printed([root])[:, 0]
            below, at, above = (
                self._slope(index, value + share * np.abs(value)) for share in (-1e-3, 0, 1e-3)
            )
            is_root = np.abs(at) < 1e-3 * np.abs(above - below)
            if is_root.any() and np.all(below[is_root] > above[is_root]):
                return root
        return None

    def _slope(self, index: int, value: np.ndarray) -> np.ndarray:
        control = np.where(np.arange(self.control.shape[1]) == index, value[:, None], self.control)
        return self._autodiff(control)["control_gradient"][:, index]

    def _autodiff(self, control: Any) -> dict[str, np.ndarray]:
        return jax.device_get(_by_autodiff(self.model, self.t, self.state, control, self.costate))

    def _printed(self, expressions: Sequence[Any]) -> np.ndarray:
        """[point, expression], by parsing the text that is shown."""
        system, model = self.system, self.system.model
        values = {model.time: self.t, system.discount: _DISCOUNT, **model.parameters}
        vectors: Any = (self.state, self.control, self.costate)
        for symbols, vector in zip(
            (model.states, model.controls, system.costates), vectors, strict=True
        ):
            values.update(zip(symbols, vector.T, strict=True))
        trees = [syntax.parse("a derived expression", as_text(each)).tree for each in expressions]

        @jax.jit
        def columns(values: dict[str, Any]) -> Any:
            return jnp.stack([evaluate(tree, values) + jnp.zeros(POINTS) for tree in trees], axis=1)

        return np.asarray(columns({str(symbol): value for symbol, value in values.items()}))
