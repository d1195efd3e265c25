"""A model with extra states, which make every constraint a function of the state at one time.

Each total(...) gets a state that integrates it, and each change(...) one that remembers its last
value. This is the usual augmentation of the state in optimal control.
"""

import itertools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.core.errors import InputError
from jaxfish.core.status import is_traced
from jaxfish.kernels.inspection import used_arguments
from jaxfish.models.constraints import FORMS, Constraint, Row, names_used, rows_of
from jaxfish.models.contract import Model, Values, Wrapper, catch_advice, known_catch
from jaxfish.models.expressions import check, evaluate
from jaxfish.models.names import Names, Place, names_at
from jaxfish.models.syntax import Tree
from jaxfish.models.tracing import by_structure, trace

_NO_EFFECT = "it depends on no state and no control"


class Augmented(Wrapper):
    """A model and its constraints.

    The states are the model's own, then one for each total(...), then one for each change(...).
    """

    model: Model
    limits: dict[str, Array]
    constraints: tuple[str | Constraint, ...] = eqx.field(static=True)

    @property
    def rows(self) -> tuple[Row, ...]:
        return rows_of(self.constraints)

    def calls(self, form: str) -> list[tuple[Row, Tree]]:
        """Each call of final, total or change, as `form` says.

        A constraint such as "1 <= total(u) <= 2" has two rows, but its call is listed only once.
        """
        found = {
            (row.constraint, call.place): (row, call)
            for row in self.rows
            for call in row.calls(form)
        }
        return list(found.values())

    @property
    def _added(self) -> tuple[str, ...]:
        return tuple(f"{form} #{i + 1}" for form in FORMS[1:] for i in range(len(self.calls(form))))

    @property
    def states(self) -> tuple[str, ...]:
        return self.model.states + self._added

    @property
    def signed(self) -> tuple[str, ...]:
        return (*self.model.signed, *self._added)

    def _split(self, state: Array) -> list[Array]:
        count = len(self.model.states)
        return jnp.split(state, [count, count + len(self.calls("total"))])

    def names(self, row: Row, t: Array, state: Array, control: Array) -> Names:
        """What a constraint may name."""
        model, x = self.model, state[: len(self.model.states)]
        names = names_at(model, t, x, control)
        if taken := names.keys() & self.limits.keys():
            raise InputError(f"{min(taken)} cannot name a limit: it has a meaning in the model")
        names.add(self.limits, lambda: jnp.stack(list(self.limits.values())))
        if (own := row.function) is not None:
            names.add([own[0]], lambda: jnp.reshape(own[1](model, t, x, control), ()))
        return names

    def _arguments(self, form: str, t: Array, state: Array, control: Array) -> Array:
        calls = self.calls(form)
        values = [
            evaluate(call.operands[0], self.names(row, t, state, control)) for row, call in calls
        ]
        return jnp.stack(values) if values else jnp.zeros(0)

    def sides(self, t: Array, state: Array, control: Array, span: Array) -> Array:
        """The values of both sides of each row, as [2, row], with the greater side first.

        `span` is the length of an interval, by which a change is divided.
        """
        _, totals, previous = self._split(state)
        changes = (self._arguments("change", t, state, control) - previous) / span
        special = {
            (row.constraint, call.place): values[index]
            for form, values in (("total", totals), ("change", changes))
            for index, (row, call) in enumerate(self.calls(form))
        }

        def both(row: Row) -> Array:
            names = self.names(row, t, state, control)
            for (constraint, place), value in special.items():
                if constraint == row.constraint:
                    names.add([f"#{place}"], value.ravel)
            return jnp.stack(
                [evaluate(_resolved(side), names) for side in (row.greater, row.lesser)]
            )

        return jnp.stack([both(row) for row in self.rows], axis=1)

    def remembering(self, t: Array, start: Array, end: Array, control: Array) -> Array:
        """The state `end`, with each change's state set to its value at the interval's start."""
        return jnp.concatenate(
            [*self._split(end)[:2], self._arguments("change", t, start, control)]
        )

    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        x, _, previous = self._split(state)
        integrands = self._arguments("total", t, state, control)
        return jnp.concatenate([self.model.dynamics(t, x, control), integrands, 0 * previous])

    def _evaluate(self, equation: Callable[..., Values], t: Array, *point: Array | None) -> Values:
        state, *rest = point
        return equation(self.model, t, self._split(jnp.asarray(state))[0], *rest)

    def catch(self, t: Array, state: Array, control: Array) -> Array:
        return jnp.pad(super().catch(t, state, control), (0, len(self._added)))

    def noise(self, t: Array, state: Array, control: Array) -> Array:
        return jnp.pad(super().noise(t, state, control), (0, len(self._added)))

    def pulse(self, t: Array, state: Array, control: Array, shock: Array | None = None) -> Array:
        return jnp.concatenate([super().pulse(t, state, control, shock), *self._split(state)[1:]])


def _resolved(tree: Tree) -> Tree:
    """Replace final(a) by a, and each total(...) or change(...) by a name made from its place."""
    if tree.kind == "call" and tree.value in FORMS:
        is_final = tree.value == "final"
        return _resolved(tree.operands[0]) if is_final else Tree("name", f"#{tree.place}", (), 0)
    return tree._replace(operands=tuple(map(_resolved, tree.operands)))


@by_structure
def row_kinds(model: Augmented) -> tuple[tuple[str, int], ...]:
    """Check the constraints, and give each row's kind and which of its sides is a constant.

    The side is 0 for the greater, 1 for the lesser, or -1 for neither. The kind says when the row
    must hold: "horizon" at the end, "change" between intervals, "control" at the start of each
    interval, and "state" at each grid time after the first.
    """
    return tuple(_kind(model, row) for row in model.rows)


def require_known_catches(model: Augmented) -> None:
    """Refuse a constraint on a catch that the model's equations do not show."""
    named = _catches_named(model)
    if not named or is_traced(is_known := known_catch(model.model)):
        return
    for name, index in named.items():
        if not is_known[index]:
            state = model.states[index]
            raise InputError(
                f"a constraint uses {name}, but the catch of {state} is not known: "
                + catch_advice(state)
            )


@by_structure
def _catches_named(model: Augmented) -> dict[str, int]:
    """The names in the constraints that mean a catch, and the state that each is the catch of."""
    places: dict[str, Place] = {}
    trace(model, lambda each, *at: places.update(each.names(each.rows[0], *at).places))
    used = sorted(names_used(model.constraints) & places.keys())
    return {name: places[name].position for name in used if places[name].kind == "catch"}


def _kind(model: Augmented, row: Row) -> tuple[str, int]:
    def depends_on(tree: Tree) -> set[str]:
        def value(model: Augmented, t: Array, state: Array, control: Array) -> Array:
            names = model.names(row, t, state, control)
            check(row.source, names, tree)
            return evaluate(tree, names)

        try:
            traced = trace(model, value)[0]
        except InputError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            raise InputError(
                f"the constraint {row.source.text} cannot be traced: {cause}"
            ) from error
        return set(itertools.compress(("time", "state", "control"), used_arguments(traced)[-3:]))

    def outside_forms(tree: Tree) -> Tree:
        """The expression with the number 1 in place of each final, total and change."""
        if tree.kind == "call" and tree.value in FORMS:
            return Tree("number", 1.0, (), tree.place)
        return tree._replace(operands=tuple(map(outside_forms, tree.operands)))

    for form in FORMS:
        for call in row.calls(form):
            if len(call.operands) != 1 or outside_forms(call.operands[0]) != call.operands[0]:
                raise row.source.error(call.place, f"{form} takes one plain expression")
            if not (inside := depends_on(call.operands[0])) - {"time"}:
                raise row.source.error(call.place, _NO_EFFECT)
            if "control" in inside and form == "final":
                raise row.source.error(call.place, "no control applies at the horizon")
    sides = (row.greater, row.lesser)
    varying = [depends_on(outside_forms(side)) for side in sides]
    is_constant = [
        not own and outside_forms(side) == side for own, side in zip(varying, sides, strict=True)
    ]
    constant = is_constant.index(True) if any(is_constant) else -1
    if row.calls("final") or row.calls("total"):
        if any(varying) or row.calls("change"):
            raise row.source.error(0, "beside final or total, put states inside final(...) too")
        return "horizon", constant
    if not row.calls("change") and not set.union(*varying) - {"time"}:
        raise row.source.error(0, _NO_EFFECT)
    kind = "control" if "control" in set.union(*varying) else "state"
    return "change" if row.calls("change") else kind, constant
