"""Rules from state to control: three that a manager can read, and a small neural network."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfish.core.status import is_traced
from jaxfish.core.text import rounded

SIMPLE_KINDS = ("constant", "escapement", "hockey-stick")
KINDS = (*SIMPLE_KINDS, "network")
WIDTH, DEPTH = 16, 2
# The network sees how near the horizon is, at these shares of it.
_END_SCALES = np.array([0.01, 0.05, 0.25])


class Simple(eqx.Module):
    """Each control's share of its range, from the one state that it acts on most. One form serves
    the three kinds, so that they share a compiled program.

    Attributes:
        weights: [3, control], all near 1 in size: a level, a threshold, and a width.
        kind: The place in `SIMPLE_KINDS`.
        stock: [control, state]: 1 for the state that each control reads.
        is_catch: Whether a control is a catch, and not a rate.
        is_reversed: Whether more of it spares the stock, as more of a tax does.
    """

    weights: Array | np.ndarray
    kind: np.ndarray
    stock: np.ndarray
    is_catch: np.ndarray
    is_reversed: np.ndarray

    @property
    def settings(self) -> tuple[Array, Array, Array]:
        """The level, the threshold and the width, in units of the stock's typical size."""
        return jax.nn.sigmoid(self.weights[0]), self.weights[1] / 4, jnp.exp(self.weights[2])

    def __call__(self, relative: Array, features: Array) -> Array:
        level, threshold, width = self.settings
        stock = jnp.sum(self.stock * relative, axis=1)
        excess = jnp.maximum(stock - threshold, 0) / width
        taken = excess / jnp.where(self.is_catch, 1, jnp.maximum(jnp.abs(stock), 1e-9))
        share = jnp.where(
            self.kind == 0,
            level,
            jnp.where(self.kind == 1, jnp.minimum(taken, 1), level * jnp.minimum(excess, 1)),
        )
        return jnp.where(self.is_reversed, 1 - share, share)


class Network(eqx.Module):
    """`weights` is an Equinox multilayer perceptron."""

    weights: eqx.nn.MLP

    @classmethod
    def around(cls, shares: np.ndarray, inputs: int, key: Array) -> "Network":
        """One that starts near these constant shares."""
        mlp = eqx.nn.MLP(inputs, len(shares), WIDTH, DEPTH, jax.nn.soft_sign, key=key)
        last = (0.1 * mlp.layers[-1].weight, jnp.asarray(np.log(shares / (1 - shares))))
        return cls(
            eqx.tree_at(lambda each: (each.layers[-1].weight, each.layers[-1].bias), mlp, last)
        )

    def __call__(self, relative: Array, features: Array) -> Array:
        # Stretched a little, so that it can reach each bound.
        return jnp.clip(1.01 * jax.nn.sigmoid(self.weights(features)) - 0.005, 0, 1)


class Rule(eqx.Module):
    """control = rule(t, state), within the bounds: a pure JAX function. It prints as sentences.

    Attributes:
        states, controls: The model's names.
        holds: Whether each decision stands for a whole interval. If not, it acts all the time.
        step: The integration step with which it was trained.
    """

    _shape: Simple | Network
    _lower: np.ndarray
    _upper: np.ndarray
    _size: np.ndarray  # Each state's typical size.
    _spread: np.ndarray  # Its spread about that size, as a share of it.
    _horizon: np.ndarray | None  # None, for a rule that ignores the horizon.
    _cycles: np.ndarray  # The periods of any seasons.
    states: tuple[str, ...] = eqx.field(static=True)
    controls: tuple[str, ...] = eqx.field(static=True)
    holds: bool = eqx.field(static=True)
    step: float = eqx.field(static=True)

    @property
    def kind(self) -> str:
        """ "constant", "escapement", "hockey-stick" or "network"."""
        return "network" if isinstance(self._shape, Network) else KINDS[int(self._shape.kind)]

    def __call__(self, t: ArrayLike, state: ArrayLike) -> Array:
        relative = jnp.reshape(jnp.asarray(state, float), -1) / self._size
        share = self._shape(relative, features(self, t, relative))
        return self._lower + share * (self._upper - self._lower)

    def __repr__(self) -> str:
        if is_traced(self):
            return eqx.tree_pformat(self)
        if isinstance(self._shape, Network):
            timed = " and the time" * (self._horizon is not None or len(self._cycles) > 0)
            return f"A neural network of the states{timed}."
        return " ".join(_sentence(self, self._shape, j) for j in range(len(self.controls)))


def features(rule: Rule, t: ArrayLike, relative: Array) -> Array:
    parts = [jnp.arcsinh((relative - 1) / rule._spread)]
    if len(rule._cycles):
        phase = 2 * np.pi * t / rule._cycles
        parts += [jnp.sin(phase), jnp.cos(phase)]
    if rule._horizon is not None:
        left = jnp.maximum(1 - t / rule._horizon, 0)
        parts.append(1 / (1 + (left / _END_SCALES) ** 2))
    return jnp.concatenate(parts)


def feature_count(rule: Rule) -> int:
    return len(rule.states) + 2 * len(rule._cycles) + len(_END_SCALES) * (rule._horizon is not None)


def stock_of(shape: Simple, control: int) -> int:
    return int(np.argmax(shape.stock[control]))


def _sentence(rule: Rule, shape: Simple, j: int) -> str:
    i = stock_of(shape, j)
    name, stock, size = rule.controls[j], rule.states[i], float(rule._size[i])
    level, threshold, width = (float(each[j]) for each in shape.settings)
    rest, most = np.array([rule._lower[j], rule._upper[j]])[:: -1 if shape.is_reversed[j] else 1]
    top, start = rounded(rest + level * (most - rest)), rounded(max(threshold, 0) * size)
    if rule.kind == "constant":
        return f"{name} = {top}."
    if rule.kind == "escapement":
        gain = (most - rest) / width / (size if shape.is_catch[j] else 1)
        excess = f"({stock} {'-+'[threshold < 0]} {rounded(abs(threshold) * size)})"
        formula = f"{rounded(gain)} x {excess}" + f" / {stock}" * (not shape.is_catch[j])
        return (
            f"{name} = {rounded(rest)} while {stock} is below {start}; above that add {formula}, "
            f"as far as {rounded(most)}."
        )
    first = rest + level * (most - rest) * min(max(-threshold, 0) / width, 1)
    return (
        f"{name} = {rounded(first)} where {stock} is {start} or less, moving in a line to {top} "
        f"where it is {rounded(max(threshold + width, 0) * size)} or more."
    )
