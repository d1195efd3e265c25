"""A model together with its start, horizon, bounds and constraints: what every verb takes."""

import dataclasses
import fractions
import functools
from collections.abc import Mapping, Sequence, Set
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfish.core.arrays import as_floats
from jaxfish.core.errors import InputError, unknown, whole_number
from jaxfish.core.status import is_traced
from jaxfish.models.augmented import Augmented, require_known_catches, row_kinds
from jaxfish.models.constraints import Constraint, Constraints, as_constraints, names_used
from jaxfish.models.contract import Model, Wrapper, is_on_period, is_pulsed
from jaxfish.models.equations import Equations
from jaxfish.models.expressions import names_in
from jaxfish.models.forcing import forcings_in, knots_of, most_knots_inside, with_knots_counted
from jaxfish.models.parameters import (
    Numbers,
    Slot,
    check_ranges,
    element_names,
    locate,
    slots,
    with_array_parameters,
    with_shape,
)
from jaxfish.models.starts import Formulas, split_formulas, with_formulas
from jaxfish.models.syntax import parse, plain_name
from jaxfish.models.tracing import by_structure, check_model
from jaxfish.models.zones import Zones, is_open, zones_of

# Values for the states or the controls: in their order, or in a table by name.
ByName = Numbers | Mapping[str, Numbers]
Start = ByName | str | Sequence[Numbers | str] | Mapping[str, Numbers | str]
MAX_INTERVALS = 100_000
_FLOORS = ("floor", "final_floor")
_RANGES = {"horizon": "duration", "discount": "non-negative", "upper": "ceiling"}
_RANGES |= dict.fromkeys(("lower", *_FLOORS), "floor")
_DEFAULTS = {"lower": 0.0, "upper": 1.0, "control": 0.0, **dict.fromkeys(_FLOORS, -np.inf)}
_SETTINGS = ("initial", "horizon", "discount", "lower", "upper", "control", *_FLOORS)
_RESERVED = (*_SETTINGS, "intervals")
_ALIASES = {"delta": "discount", "T": "horizon"}
# This prefix says that a name means the problem's setting, whatever the model's own names are.
_OWN = "problem."


class Problem(eqx.Module):
    r"""A model with its start, horizon, bounds and constraints. Its objective is

    $$\int_0^T e^{-\delta t} \, \text{profit} \, dt + e^{-\delta T} \, \text{terminal value} .$$

    Args:
        model: The biology and the profit.
        initial: The state at time zero. A value may be an expression in the parameters, such as
            "0.8*K", which then follows them through `set`.
        horizon: The final time T, or `inf` for none.
        intervals: The number of equal intervals, on each of which the control is constant.
            With no final time they are graded, and there are at least 256.
        discount: The continuous discount rate $\delta$, per unit time.
        lower, upper: Bounds on each control. They may be `-inf` and `inf`.
        control: The policy to simulate and analyse: one value for each control, or a row for
            each interval. Default: `lower`, or the value nearest to 0 if that is `-inf`.
        floor: The least that each stock may be at every grid time, when optimising.
        final_floor: The same, at the horizon alone.
        constraints: Further limits on the optimum: texts such as "total(catch1) <= 2", each a
            `Constraint`, or functions of (model, t, state, control) that must be zero or more.
        limits: Numbers that the constraints name. They are parameters like the model's own.
    """

    model: Model
    initial: Array
    horizon: Array
    discount: Array
    lower: Array
    upper: Array
    control: Array
    floor: Array | None
    final_floor: Array | None
    intervals: int = eqx.field(static=True)
    constraints: tuple[str | Constraint, ...] = eqx.field(static=True)
    limits: dict[str, Array]
    # These follow from the arguments, so `dataclasses.replace` must not pass them on.
    _formulas: Formulas = eqx.field(static=True, init=False)
    _is_endless: bool = eqx.field(static=True, init=False)

    def __init__(
        self,
        model: Model,
        *,
        initial: Start,
        horizon: ArrayLike,
        intervals: int = 100,
        discount: ArrayLike = 0.0,
        lower: ByName = 0.0,
        upper: ByName = 1.0,
        control: ByName | None = None,
        floor: ByName | None = None,
        final_floor: ByName | None = None,
        constraints: Constraints | None = None,
        limits: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model must be an instance of a jaxfish.Model, not {model!r}")
        count = len(model.controls)
        self.model = with_array_parameters(model)
        self.intervals = whole_number("intervals", intervals, 1, MAX_INTERVALS)
        numbers, self._formulas = split_formulas(
            _in_order("initial", initial, model, model.states), model
        )
        numbers = _for_each("initial", numbers, model, model.states)
        numbers = with_shape("initial", numbers, (len(model.states),))
        self.initial = with_formulas(numbers, self._formulas, self.model)
        self.horizon = with_shape("horizon", horizon, ())
        # Whether there is an end decides what is computed, so it must be known under `jit` too.
        self._is_endless = not is_traced(self.horizon) and bool(self.horizon == np.inf)
        if not is_traced(self.horizon) and 0 < self.horizon < np.inf:
            self.model = with_knots_counted(self.model, self.horizon, self.intervals)
        self.discount = with_shape("discount", discount, ())
        self.lower, self.upper = (
            with_shape(name, _for_each(name, bound, model, model.controls), (count,))
            for name, bound in (("lower", lower), ("upper", upper))
        )
        xp: Any = jnp if is_traced((self.lower, self.upper)) else np
        least = xp.where(self.lower == -np.inf, xp.minimum(self.upper, 0), self.lower)
        self.control = as_policy("control", least if control is None else control, self)
        if (zones := zones_of(model)) is not None and zones.closed:
            self.lower, self.upper, self.control = (
                (jnp if is_traced(each) else np).where(is_open(zones), each, 0)
                for each in (self.lower, self.upper, self.control)
            )
        self.floor = _as_floor("floor", floor, model)
        self.final_floor = _as_floor("final_floor", final_floor, model)
        self.constraints = as_constraints(constraints)
        if not isinstance(limits, Mapping | None):
            raise InputError(f"limits must give a number for each name, not {limits!r}")
        self.limits = {name: with_shape(name, value, ()) for name, value in (limits or {}).items()}

    def __check_init__(self) -> None:
        check_ranges(self._slots())
        check_model(self.model)
        for holds, complaint in self._rules():
            if not is_traced(holds) and not np.all(holds):
                raise InputError(complaint)
        if self.constraints:
            row_kinds(augmented := Augmented(self.model, self.limits, self.constraints))
            require_known_catches(augmented)

    @property
    def parameters(self) -> dict[str, Array]:
        """The model's parameters and the constraints' limits, by name."""
        return {name: slot.value for name, slot in self._slots().items() if name not in _SETTINGS}

    def get(self, name: str) -> Array:
        """A parameter, a setting or one element of either: "K", "r2", "A[1,2]", "discount".

        If a parameter has a setting's name, say which is meant: "model.floor" or "problem.floor".
        """
        path, index = position(self, name)
        value = Slot(path, None, "").find(self)
        return (np.full(self.initial.shape, -np.inf) if value is None else value)[index]

    def set(self, /, **values: Any) -> Self:
        """A copy with parameters or settings changed, under the names that `get` takes.

        It works under `jit`, `vmap` and `grad`. One number fills a whole vector. New
        `constraints` replace the old, and any limits that they name are given beside them.
        """
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        formulas, names = list(fields.pop("_formulas")), self._names()
        if fields.pop("_is_endless"):
            fields["horizon"] = np.inf
        for key in {f"{_OWN}constraints", "constraints"} & values.keys() - names.keys():
            fields["constraints"] = as_constraints(values.pop(key))
            named = names_used(fields["constraints"]) & values.keys()
            new = {name: values.pop(name) for name in sorted(named) if not self._knows(name)}
            fields["limits"] = self.limits | new
        for name, value in values.items():
            name = self._spelled_out(name, names)
            if name == "intervals" or (name == "N" and name not in names):
                fields["intervals"] = value
                continue
            slot, index = locate(name, names)
            setting, inner = slot.path[0], slot._replace(path=slot.path[1:])
            if setting == "initial" and formulas:  # A value replaces its state's expression.
                formulas = [
                    text * (bool(index) and index != (i,)) for i, text in enumerate(formulas)
                ]
            if index:
                current = inner.find(fields[setting])
                whole = slot.value if current is None else current
                value = _put(with_shape(name, whole, slot.value.shape), index, name, value)
            if setting == "model":
                value = with_shape(name, value, slot.value.shape)
                value = eqx.tree_at(inner.find, fields["model"], value)
            elif setting == "limits":
                value = fields["limits"] | {name: value}
            elif setting == "control":
                value = as_policy(name, value, self) if np.ndim(value) < 2 else value
            fields[setting] = value
        if any(formulas):
            fields["initial"] = [a or b for a, b in zip(formulas, fields["initial"], strict=True)]
        if fields["horizon"] is not self.horizon or fields["intervals"] is not self.intervals:
            fields["model"] = with_knots_counted(fields["model"], None, self.intervals)
        return type(self)(**fields)

    def _knows(self, name: str) -> bool:
        try:
            self.get(name)
        except InputError:
            return False
        return True

    def _spelled_out(self, name: str, names: Mapping[str, Slot]) -> str:
        """The form of `name` that `names` uses.

        In typed equations a state's name means its start, and a control's name its policy.
        """
        if name.startswith(_OWN):
            return name.removeprefix(_OWN)
        if name in _RESERVED and f"model.{name}" in names:
            raise InputError(
                f"{name} is both a parameter of the model and a setting of the problem: "
                f"write model.{name} or {_OWN}{name}"
            )
        model = self.model
        while isinstance(model, Wrapper) and not isinstance(model, Zones):
            model = model.model
        if not isinstance(model, Equations):
            return name
        name = plain_name(name)
        if name in model.states:
            return f"initial[{model.states.index(name) + 1}]"
        if name in model.controls:
            return f"control[{model.controls.index(name) + 1}]" if model.controls[1:] else "control"
        return name

    def _named_in_settings(self) -> Set[str]:
        """The names that the constraints and the start use."""
        starts = (names_in(parse("the start", text).tree) for text in self._formulas if text)
        return names_used(self.constraints).union(*starts)

    def _cautions(self) -> list[str]:
        """Warnings about the problem as it was written, for its results to repeat."""
        constrained, notes = self._named_in_settings(), self.model._cautions()
        for name in self.model._unused():
            if name not in constrained:
                note = f"Warning: no equation uses the parameter {name}."
                if (setting := _ALIASES.get(name, name)) in _RESERVED:
                    note += f" It does not set the problem's {setting}."
                notes.append(note)
        horizon = np.inf if is_traced(self.horizon) else np.max(self.horizon)
        for forced in forcings_in(self.model):
            notes += [
                f"Warning: the series of {each.name} begins after the horizon, so only its first "
                "value is used. Its times count from the start, and are not calendar years."
                for each in forced._timings
                if each.times[0] > horizon
            ]
        return notes

    def _slots(self) -> dict[str, Slot]:
        """Every parameter, limit and setting, each under one name."""
        own, named = slots(self.model), {}
        inner = self.model
        while "_model" in vars(inner):  # Such a wrapper changes no name.
            inner = vars(inner)["_model"]
        is_zoned = isinstance(inner, Zones)
        for name, slot in own.items():
            # The zones' own area and movement must not take the name of the model's parameter.
            is_shared = is_zoned and any(other.endswith(f".{name}") for other in own)
            prefix = "model." if name in _RESERVED else "zones." if is_shared else ""
            named[prefix + name] = slot._replace(path=("model", *slot.path))
        for name, value in self.limits.items():
            if name in named or name in _SETTINGS:
                raise InputError(f"the limit {name} has the name of a parameter or a setting")
            named[name] = Slot(("limits", name), value, "finite")
        for name in _SETTINGS:
            given = getattr(self, name)
            given = np.full(self.initial.shape, -np.inf) if given is None else given
            named[name] = Slot((name,), given, _RANGES.get(name, "finite"))
        return named

    def _names(self) -> dict[str, Slot]:
        """The slots under their short names too, where the model does not use those itself."""
        named = self._slots()
        aliases = {self.model.control_symbol: "control", **_ALIASES}
        return named | {alias: named[name] for alias, name in aliases.items() if alias not in named}

    def _rules(self) -> list[tuple[Any, str]]:
        """Conditions that a valid problem meets, each with the error to give if it does not."""
        return [
            (
                (self.initial >= 0) | signed_mask(self.model),
                "initial must be non-negative, unless the state is signed",
            ),
            (
                (self.horizon == np.inf) == self._is_endless,
                "change the horizon to or from inf by problem.set, outside jit and vmap",
            ),
            (self.lower <= self.upper, "lower must not exceed upper: the bounds are reversed"),
            (
                (self.control >= 0) | (self.lower < 0),
                f"control ({self.model.control_symbol}) must be non-negative unless lower is not",
            ),
            *self._pulse_rules(),
            *self._knot_rules(),
        ]

    def _knot_rules(self) -> list[tuple[Any, str]]:
        """A horizon that is changed without `set` may crowd more knots into an interval."""
        if (knots := knots_of(self.model)) is None or self._is_endless:
            return []
        fits = most_knots_inside(knots.times, self.horizon, self.intervals) <= knots.most
        return [(fits, "change the horizon of a problem with a series by problem.set")]

    def _pulse_rules(self) -> list[tuple[Any, str]]:
        if not is_pulsed(self.model):
            return []
        period, horizon = self.model.period, self.horizon
        is_positive = (period > 0) & (period < np.inf)
        is_known = not is_traced((period, horizon))
        if is_known and not is_positive:
            return [(False, f"the model's period must be positive, not {period}")]
        if self._is_endless:
            return [(is_positive, "the model's period must be positive")]
        fits = is_positive & (is_on_period(period, horizon / self.intervals) | (period > horizon))
        advice = _fitting_grid(float(horizon / period), self.intervals) if is_known else ""
        return [(fits, f"the pulses must fall on the edges of the intervals: {advice}")]


def _fitting_grid(periods: float, intervals: int) -> str:
    """Advice on a number of intervals that puts every pulse on an edge."""
    ratio = fractions.Fraction(periods).limit_denominator(1000)
    if abs(ratio - periods) > 1e-6 * periods or not 0 < ratio.numerator <= MAX_INTERVALS:
        return "make the horizon a whole number of periods"
    fitting = min(-(-intervals // ratio.numerator), MAX_INTERVALS // ratio.numerator)
    return (
        f"use {fitting * ratio.numerator} intervals, or any multiple of {ratio.numerator}, "
        f"in place of {intervals}"
    )


def is_valid(problem: Problem) -> Array:
    """Whether the values pass the checks that could not raise while they were being traced."""
    checks = [slot.in_range() for slot in problem._slots().values()]
    checks += [holds for holds, _ in problem._rules()]
    return functools.reduce(jnp.logical_and, map(jnp.all, checks))


def is_endless(problem: Problem) -> bool:
    """Whether its horizon is infinite. Unlike the horizon itself, this can be read under `jit`."""
    return problem._is_endless


def time_span(problem: Problem) -> Array:
    """The horizon; or with no end, a long finite time, for probing the equations."""
    if not is_endless(problem):
        return problem.horizon
    discount = problem.discount
    span = 10 / (discount + 0.1 * (discount == 0))
    if is_pulsed(problem.model):
        # A whole number of periods for each interval, so that it can serve as a horizon.
        whole = problem.model.period * problem.intervals
        return whole * (span // whole + 1)
    return span


def require_problem(problem: object) -> None:
    """Raise if a scenario, a model or a name was given in place of a problem."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a jaxfish.Problem, not {type(problem).__name__}; "
            "use load_scenario(name).problem or Problem(model, initial=..., horizon=...)"
        )


def with_settings(problem: Problem, **settings: Any) -> Problem:
    """`problem.set` for settings alone, which no name of the model's can intercept."""
    return problem.set(**{_OWN + name: value for name, value in settings.items()})


def position(problem: Problem, name: str) -> tuple[tuple[Any, ...], tuple[int, ...]]:
    """The path and the index of what `name` means. All the names of one number give the same."""
    known = _positions(problem)
    if name not in known:
        names = problem._names()
        slot, index = locate(problem._spelled_out(name, names), names)
        known[name] = slot.path, index
    return known[name]


@by_structure
def _positions(problem: Problem) -> dict[str, tuple[tuple[Any, ...], tuple[int, ...]]]:
    """The names looked up so far in problems of this form. A search takes longer than a small
    run."""
    return {}


def named_values(problem: Problem) -> dict[str, Array]:
    """Every parameter and setting."""
    return {name: slot.value for name, slot in problem._slots().items()}


def elements(problem: Problem, name: str) -> list[str]:
    """The name of each single number that `name` covers: "r" gives r1, r2, r3."""
    return element_names(name, np.shape(problem.get(name)))


def start_range(problem: Problem, name: str, ends: Numbers) -> tuple[int, float, float]:
    """The index of the state with this name, and a checked range of starts for it. As in a
    constraint, x2 is the second state, and x is the only one."""
    states = problem.model.states
    names = {f"x{index + 1}": index for index in range(len(states))}
    names |= {"x": 0} if len(states) == 1 else {}
    names |= {state: index for index, state in enumerate(states)}
    if (index := names.get(name, names.get(plain_name(str(name))))) is None:
        raise unknown("state", name, states)
    if (span := as_floats(f"the range of {name}", ends)).shape != (2,):
        raise InputError(f"the range of {name} needs two numbers: its lowest and its highest start")
    low, high = map(float, span)
    if not -np.inf < low < high < np.inf:
        raise InputError(f"the range of {name} must be finite and rise, not {low:g} to {high:g}")
    if low < 0 and states[index] not in problem.model.signed:
        raise InputError(f"the range of {name} must not go below 0, since it is not signed")
    return index, low, high


def signed_mask(model: Model) -> np.ndarray:
    signed = set(model.signed)
    return np.array([name in signed for name in model.states])


def state_scale(state: Array) -> Array:
    """A positive size for each state, borrowed from the others where it is zero."""
    size = jax.lax.stop_gradient(jnp.abs(state))
    biggest = jnp.max(size, axis=0)
    return jnp.where(size > 0, size, jnp.where(biggest > 0, biggest, 1))


def as_policy(name: str, value: ByName, problem: Problem) -> Any:
    """One value for each control, or a row of them for each interval."""
    array = _for_each(name, value, problem.model, problem.model.controls)
    count = len(problem.model.controls)
    if not count and array.size:
        raise InputError(f"{name} cannot be set: the model has no control")
    if array.ndim == 2 or (count == 1 and array.shape == (problem.intervals,)):
        return with_shape(name, array, (problem.intervals, count))
    return with_shape(name, array, (count,))


def _in_order(name: str, value: Any, model: Model, names: tuple[str, ...]) -> Any:
    """A table by name as a list in the order of `names`. Any other value stays as it is.

    In zones, a name without a zone stands for every zone that has no entry of its own.
    """
    if not isinstance(value, Mapping):
        return value
    plain = {each: each.rpartition(", zone ")[0] for each in names if zones_of(model)}
    known = {*names, *plain.values()}
    value = {key if key in known else plain_name(str(key)): value[key] for key in value}
    value = {each: value[key] for each, key in plain.items() if key in value} | {
        key: value[key] for key in value if key not in plain.values()
    }
    for key in value.keys() - set(names):
        raise unknown(f"name in {name}:", key, names)
    if missing := [each for each in names if each not in value and name not in _DEFAULTS]:
        raise InputError(f"{name} needs a value for {missing[0]}")
    return [value.get(each, _DEFAULTS.get(name, np.nan)) for each in names]


def _for_each(name: str, value: ByName, model: Model, names: tuple[str, ...]) -> Any:
    """The value as an array in the order of `names`. One zone's values are repeated for all."""
    zones, array = zones_of(model), as_floats(name, _in_order(name, value, model, names))
    if zones is None or array.shape != (len(names) // zones.count,):
        return array
    return (array * np.ones((zones.count, 1))).ravel()


def _as_floor(name: str, value: ByName | None, model: Model) -> Any:
    """A floor for each state. If only the stocks are given one, the rest get minus infinity."""
    if value is None:
        return None
    array, count = _for_each(name, value, model, model.stocks), len(model.states)
    if array.shape == (count,):
        return array
    array = with_shape(name, array, (len(model.stocks),))
    places = {stock: place for place, stock in enumerate(model.stocks)}
    xp: Any = jnp if is_traced(array) else np
    return xp.append(array, -np.inf)[np.array([places.get(state, -1) for state in model.states])]


def _put(array: Array, index: tuple[int, ...], name: str, value: Numbers) -> Any:
    chosen = np.zeros(array.shape, bool)
    chosen[index] = True
    xp: Any = jnp if is_traced((array, value)) else np
    return xp.where(chosen, with_shape(name, value, ()), array)
