"""What a column measures, and a model that carries a table's inputs and totals."""

import collections
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.core.errors import InputError
from jaxfish.kernels.inspection import used_arguments
from jaxfish.models.contract import (
    Model,
    Values,
    Wrapper,
    catch_advice,
    known_catch,
    pulse_of,
)
from jaxfish.models.expressions import CONSTANTS, FUNCTIONS, check, evaluate, names_in
from jaxfish.models.names import Names, Place, as_name, names_at
from jaxfish.models.parameters import Slot
from jaxfish.models.syntax import Expression, Tree
from jaxfish.models.tracing import by_structure, trace

# A field's path in a problem, and an index in that field.
Address = tuple[tuple[Any, ...], tuple[int, ...]]


class Measured(Wrapper):
    """A model with a further state that integrates each total(...) of its observations, and a
    further control for each parameter that a column drives.

    Attributes:
        scales: The names in the observations that the model lacks.
        observations: What each series measures.
        driven: The parameters that the further controls stand for.
    """

    model: Model
    scales: dict[str, Array]
    observations: tuple[Expression, ...] = eqx.field(static=True)
    driven: tuple[Address, ...] = eqx.field(static=True)

    @property
    def totals(self) -> list[Tree]:
        return [call for each in self.observations for call in totals_in(each.tree)]

    @property
    def states(self) -> tuple[str, ...]:
        return self.model.states + tuple(f"total #{i + 1}" for i in range(len(self.totals)))

    @property
    def signed(self) -> tuple[str, ...]:
        return (*self.model.signed, *self.states[len(self.model.states) :])

    @property
    def controls(self) -> tuple[str, ...]:
        return self.model.controls + tuple(f"input #{i + 1}" for i in range(len(self.driven)))

    def with_inputs(self, inputs: Array) -> Model:
        """The plain model, with these values of the driven parameters."""
        model = self.model
        for (path, index), value in zip(self.driven, inputs, strict=True):
            find = Slot(path[1:], None, "").find
            model = eqx.tree_at(find, model, jnp.asarray(find(model)).at[index].set(value))
        return model

    def _plain(self, t: Array, state: Array, control: Array) -> tuple[Model, Array, Array, Array]:
        count = len(self.model.controls)
        return (
            self.with_inputs(control[count:]),
            t,
            state[: len(self.model.states)],
            control[:count],
        )

    def names(self, t: Array, state: Array, control: Array) -> Names:
        names = names_at(*self._plain(t, state, control))
        for name, value in self.scales.items():
            names.add([name], jnp.asarray(value).ravel)
        return names

    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        (model, *point), names = self._plain(t, state, control), self.names(t, state, control)
        integrands = [evaluate(call.operands[0], names) for call in self.totals]
        return jnp.hstack([model.dynamics(*point), *integrands])

    def _evaluate(self, equation: Callable[..., Values], t: Array, *point: Array | None) -> Values:
        raise NotImplementedError("a fit needs only the dynamics, the pulse and the noise")

    def profit(self, t: Array, state: Array, control: Array) -> Array:
        return jnp.zeros(())

    def terminal_value(self, state: Array) -> Array:
        return jnp.zeros(())

    def noise(self, t: Array, state: Array, control: Array) -> Array:
        model, *point = self._plain(t, state, control)
        return jnp.pad(model.noise(*point), (0, len(self.totals)))

    def pulse(self, t: Array, state: Array, control: Array, shock: Array | None = None) -> Array:
        after = pulse_of(*self._plain(t, state, control), shock)
        return jnp.concatenate([after, state[len(after) :]])

    def measure(self, t: Array, state: Array, control: Array) -> Array:
        """Each observation, from the state at a row's time followed by that row's totals."""
        names, found = self.names(t, state, control), []
        totals = iter(state[len(self.model.states) :])
        for observation in self.observations:
            for call in totals_in(observation.tree):
                names.add([f"#{call.place}"], next(totals).ravel)
            found.append(evaluate(_outside_totals(observation.tree), names))
        return jnp.stack(found)


def totals_in(tree: Tree) -> list[Tree]:
    return [part for part in tree.walk() if part.kind == "call" and part.value == "total"]


def _outside_totals(tree: Tree) -> Tree:
    """The expression, with a name that is made from its place for each total(...)."""
    if tree.kind == "call" and tree.value == "total":
        return Tree("name", f"#{tree.place}", (), tree.place)
    return tree._replace(operands=tuple(map(_outside_totals, tree.operands)))


@by_structure
def known_names(model: Model) -> dict[str, Place]:
    """The names that an observation or an input may use. Only their kinds and positions hold."""
    places: dict[str, Place] = {}
    trace(model, lambda *at: places.update(names_at(*at).places))
    for index, state in enumerate(model.states):  # A typed model defines its catches itself.
        places[f"{as_name(state)}_catch"] = Place(lambda: jnp.zeros(0), index, "catch")
    return {name: place._replace(vector=lambda: jnp.zeros(0)) for name, place in places.items()}


def scale_names(expression: Expression, known: Collection[str]) -> list[str]:
    """The names that the model lacks, in the order in which they are written."""
    names = (str(part.value) for part in expression.tree.walk() if part.kind == "name")
    return [n for n in dict.fromkeys(names) if n not in (*known, *CONSTANTS, *FUNCTIONS, "total")]


def scale_factors(observations: Mapping[str, Expression], known: Collection[str]) -> dict[str, str]:
    """For each series that has one, the scale that only multiplies it, as k does in k*x. Such a
    scale is a catchability, whose best value has a closed form."""
    found, uses = {}, collections.Counter[str]()
    for series, each in observations.items():
        uses.update(str(part.value) for part in each.tree.walk() if part.kind == "name")
        if own := [name for name in _factors(each.tree) if name in scale_names(each, known)]:
            found[series] = own[0]
    as_factor = collections.Counter(found.values())
    return {series: name for series, name in found.items() if uses[name] == as_factor[name]}


def _factors(tree: Tree) -> Iterator[str]:
    if tree.kind == "name":
        yield str(tree.value)
    elif tree.kind == "call" and tree.value == "total":
        yield from _factors(tree.operands[0])
    elif tree.kind == "chain" and isinstance(tree.value, tuple) and set(tree.value) <= {"*", "/"}:
        for operator, operand in zip(("*", *tree.value), tree.operands, strict=True):
            yield from _factors(operand) if operator == "*" else ()


def check_observation(expression: Expression, model: Model) -> None:
    """Raise unless the text is well formed, and names only catches that are known."""
    known = known_names(model)
    calls, allowed = totals_in(expression.tree), [*known, *scale_names(expression, known)]
    for call in calls:
        if len(call.operands) != 1 or totals_in(call.operands[0]):
            raise expression.error(call.place, "total takes one plain expression")
        check(expression, allowed, call.operands[0])
    outside = _outside_totals(expression.tree)
    check(expression, [*allowed, *(f"#{call.place}" for call in calls)], outside)
    for name in sorted(names_in(expression.tree) & known.keys()):
        if known[name].kind == "catch" and not known_catch(model)[known[name].position]:
            state = model.states[known[name].position]
            raise InputError(
                f"an observation uses {name}, but the catch of {state} is not known: "
                + catch_advice(state)
            )


@by_structure
def reads_the_state(model: Measured) -> tuple[tuple[bool, bool], ...]:
    """For each observation, whether it depends on the state inside its totals, and outside them."""

    def reads(tree: Tree) -> bool:
        def value(model: Measured, *point: Array) -> Array:
            names = model.names(*point)
            names.add((name for name in names_in(tree) if name[0] == "#"), lambda: jnp.ones(1))
            return evaluate(tree, names)

        return used_arguments(trace(model, value)[0])[-2]

    return tuple(
        (any(reads(call.operands[0]) for call in totals_in(tree)), reads(_outside_totals(tree)))
        for tree in (each.tree for each in model.observations)
    )
