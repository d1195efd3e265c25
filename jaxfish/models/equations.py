"""A model typed as the equations of a paper."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.errors import InputError, unknown
from jaxfish.core.status import is_traced
from jaxfish.models.contract import Model
from jaxfish.models.expressions import check, evaluate, names_in
from jaxfish.models.parameters import Numbers, with_shape
from jaxfish.models.syntax import Expression, Tree, is_name, parse, plain_name

MAX_CHARACTERS = 100_000
Table = tuple[tuple[str, Expression], ...]


class Text(NamedTuple):
    """All of a typed model but its parameters' values.

    It is the model's static part, so two models that were typed alike share their compilations.
    """

    controls: tuple[str, ...]
    shocks: tuple[str, ...]
    signed: tuple[str, ...]
    stocks: tuple[str, ...] | None
    units: tuple[tuple[str, str], ...]
    period: float | None
    define: Table
    rates: Table
    pulse: Table
    noise: Table
    profit: Expression
    terminal_value: Expression


class Equations(Model):
    """A model from text, such as `rates={"x": "r*x*(1 - x/K) - u*x"}`. No code in it is run.

    The manual's page on writing your own model has the syntax. `t` is time.

    Args:
        rates: Each state's rate of change. This names the states, in order.
        controls: Their names. Only the verbs that optimise need any.
        profit: Per unit time, before discounting. Only the verbs that optimise need one.
        parameters: A number for each name.
        define: Named expressions, each of which may use those before it. One named `x_catch` is
            the catch of the state x, where that is not what the control takes from its rate.
        terminal_value: The worth of the state at the horizon.
        pulse, period: The state after each period. One that is left out keeps its value.
        noise: dx = rate dt + noise dW, with one W for each state.
        shocks: Names for standard normal numbers, drawn afresh for each pulse.
        signed, stocks, units: As in `Model`.
    """

    parameters: dict[str, Array]
    _text: Text = eqx.field(static=True)

    def __init__(
        self,
        *,
        rates: Mapping[str, str],
        controls: Sequence[str] = (),
        profit: str = "0",
        parameters: Mapping[str, Numbers] | None = None,
        define: Mapping[str, str] | None = None,
        terminal_value: str = "0",
        pulse: Mapping[str, str] | None = None,
        period: float | None = None,
        noise: Mapping[str, str] | None = None,
        shocks: Sequence[str] = (),
        signed: Sequence[str] = (),
        stocks: Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        tables = {"define": define, "rates": rates, "pulse": pulse, "noise": noise}
        for kind, table in (tables | {"parameters": parameters, "units": units}).items():
            if not isinstance(table, Mapping | None):
                raise InputError(f"{kind} must be a table, with a line like name = ... for each")
        if sum(len(str(table)) for table in tables.values()) > MAX_CHARACTERS:
            raise InputError(f"the equations have over {MAX_CHARACTERS:,} characters in all")
        if bool(pulse) != (period is not None):
            raise InputError("a pulse needs a period, and a period needs a pulse")
        given = parameters or {}
        self.parameters = {
            name: with_shape(name, value, ())
            for name, value in zip(_names("parameters", list(given)), given.values(), strict=True)
        }
        self._text = Text(
            controls=_names("controls", controls),
            shocks=_names("shocks", shocks),
            signed=_names("signed", signed),
            stocks=None if stocks is None else _names("stocks", stocks),
            units=tuple((plain_name(key), str(unit)) for key, unit in (units or {}).items()),
            period=None if period is None else float(with_shape("period", period, ())),
            profit=parse("profit", profit),
            terminal_value=parse("terminal_value", terminal_value),
            **{kind: _parsed(kind, table or {}) for kind, table in tables.items()},
        )
        _check_names(self._text, list(self.parameters))

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self._text.rates)

    @property
    def controls(self) -> tuple[str, ...]:
        return self._text.controls

    @property
    def units(self) -> Mapping[str, str]:
        return dict(self._text.units)

    @property
    def signed(self) -> tuple[str, ...]:
        return self._text.signed

    @property
    def stocks(self) -> tuple[str, ...]:
        return super().stocks if self._text.stocks is None else self._text.stocks

    @property
    def period(self) -> float | None:
        return self._text.period

    @property
    def shocks(self) -> tuple[str, ...]:
        return self._text.shocks

    def _has(self, member: str) -> bool:
        typed = getattr(self._text, member)
        return typed.tree.value != 0 if isinstance(typed, Expression) else bool(typed)

    def _states_its_catch(self) -> list[bool]:
        return [f"{name}_catch" in dict(self._text.define) for name in self.states]

    def _parts(self) -> Iterator[Tree]:
        """Every part of every expression."""
        text = self._text
        tables = (*text.define, *text.rates, *text.pulse, *text.noise)
        for expression in (text.profit, text.terminal_value, *(each for _, each in tables)):
            yield from expression.tree.walk()

    def _unused(self) -> list[str]:
        used = {part.value for part in self._parts() if part.kind == "name"}
        return [name for name in self.parameters if name not in used]

    def _cautions(self) -> list[str]:
        powers = (part.operands for part in self._parts() if part.value == ("^",))
        is_raised = any(base.value == "e" and power.kind != "number" for base, power in powers)
        own = self.parameters.get("e", np.nan)  # It may also be a state or a control.
        if not is_raised or is_traced(own) or np.allclose(own, np.e, rtol=0.01):
            return []
        return ["Warning: e^... raises this model's own e. For Euler's number write exp(...)."]

    def _values(
        self, t: Array, state: Array, control: Array, shock: Array | None = None
    ) -> dict[str, Any]:
        shock = jnp.zeros(len(self.shocks)) if shock is None else shock
        values = {"t": t, **self.parameters}
        for names, vector in ((self.states, state), (self.controls, control), (self.shocks, shock)):
            values.update(zip(names, vector, strict=True))
        for name, expression in self._text.define:
            values[name] = evaluate(expression.tree, values)
        return values

    def _by_state(self, table: Table, values: dict[str, Any], others: Array | np.ndarray) -> Array:
        found = {name: evaluate(expression.tree, values) for name, expression in table}
        return jnp.stack([found.get(name, others[i]) for i, name in enumerate(self.states)])

    def _quantities(self, t: Array, state: Array, control: Array) -> dict[str, Array]:
        values = self._values(t, state, control)
        return {name: values[name] for name, _ in self._text.define}

    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        return self._by_state(self._text.rates, self._values(t, state, control), state)

    def profit(self, t: Array, state: Array, control: Array) -> Array:
        return evaluate(self._text.profit.tree, self._values(t, state, control))

    def catch(self, t: Array, state: Array, control: Array) -> Array:
        values, removed = self._quantities(t, state, control), super().catch(t, state, control)
        return jnp.stack([values.get(f"{x}_catch", removed[i]) for i, x in enumerate(self.states)])

    def terminal_value(self, state: Array) -> Array:
        values = self._values(jnp.zeros(()), state, jnp.zeros(len(self.controls)))
        return evaluate(self._text.terminal_value.tree, values)

    def pulse(self, t: Array, state: Array, control: Array, shock: Array | None = None) -> Array:
        return self._by_state(self._text.pulse, self._values(t, state, control, shock), state)

    def noise(self, t: Array, state: Array, control: Array) -> Array:
        values = self._values(t, state, control)
        return self._by_state(self._text.noise, values, np.zeros(len(state)))


def _names(kind: str, names: Sequence[str]) -> tuple[str, ...]:
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f'{kind} must be a list of names in quotes, like ["u"], not {names!r}')
    for name in names:
        if not is_name(name.strip()):
            raise InputError(
                f"{name!r} in {kind} cannot be a name: use letters, digits and _, a letter first"
            )
    spellings: dict[str, str] = {}
    for name in names:
        if (first := spellings.setdefault(plain_name(name), name)) != name:
            raise InputError(f"{first} and {name} in {kind} are two spellings of one name")
    return tuple(map(plain_name, names))


def _parsed(kind: str, table: Mapping[str, str]) -> Table:
    what = {"define": "definition", "rates": "rate"}.get(kind, kind)
    pairs = zip(_names(kind, list(table)), table.values(), strict=True)
    return tuple((name, parse(f"the {what} of {name}", text)) for name, text in pairs)


def _check_names(text: Text, parameters: list[str]) -> None:
    """Raise unless each name has one meaning, and each expression uses only names that it may."""
    states, defined = ([name for name, _ in table] for table in (text.rates, text.define))
    kinds = {"state": states, "control": text.controls, "parameter": parameters}
    meaning: dict[str, str] = {}
    for kind, names in (kinds | {"shock": text.shocks, "definition": defined}).items():
        for name in names:
            if name in meaning:
                raise InputError(f"{name} is both a {meaning[name]} and a {kind}")
            meaning[name] = kind
    for kind, table in {"pulse": text.pulse, "noise": text.noise}.items():
        _require_among(f"state in the {kind}:", dict(table), states)
    _require_among("state:", (*text.signed, *(text.stocks or ())), states)
    _require_among(
        "key in the units:", dict(text.units), ["time", "money", *states, *text.controls]
    )

    # The kinds of quantity, such as time or a control, that each name depends on.
    uses = {name: {kind} for name, kind in ({"t": "time"} | meaning).items() if name not in defined}

    def checked(expression: Expression, *barred: str) -> set[str]:
        check(expression, {*uses, *defined})
        for part in expression.tree.walk():
            name = str(part.value) if part.kind == "name" else ""
            if name in defined and name not in uses:
                raise expression.error(part.place, f"{name} must be defined above its first use")
            if found := uses.get(name, set()).intersection(barred):
                raise expression.error(part.place, f"it cannot depend on the {min(found)}")
        return set().union(*(uses.get(name, ()) for name in names_in(expression.tree)))

    for name, expression in text.define:
        uses[name] = checked(expression)
    for _, expression in (*text.rates, *text.noise, ("", text.profit)):
        checked(expression, "shock")
    for _, expression in text.pulse:
        checked(expression)
    checked(text.terminal_value, "shock", "control", "time")


def _require_among(kind: str, names: Iterable[str], known: list[str]) -> None:
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)
