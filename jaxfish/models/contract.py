"""`Model`, the base of every model; `Wrapper`; and the questions that verbs ask of a model."""

import abc
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxfish.core.precision import epsilon
from jaxfish.core.status import is_traced
from jaxfish.kernels.lanes import frozen
from jaxfish.models.harvesting import Harvesting, find_harvesting
from jaxfish.models.parameters import with_array_parameters

Values = TypeVar("Values", Array, dict[str, Array])
FISHING_BOUNDS, OTHER_BOUNDS = ("closed", "full effort"), ("lower bound", "upper bound")


class _Default:
    """The default for a member of `Model`, such as `period`, that a subclass may make a field.

    A dataclass takes a plain class attribute as the field's default, and then refuses any later
    field that has none. This descriptor hides the default from subclasses while they are built.
    """

    def __init__(self, value: Callable | tuple | None) -> None:
        self.value = value

    def __set_name__(self, owner: type, name: str) -> None:
        self.owner, self.name = owner, name

    def __get__(self, model: "Model | None", kind: type) -> Any:
        if model is None and kind is not self.owner:
            raise AttributeError(self.name)
        return self.value.__get__(model, kind) if callable(self.value) else self.value


def _no_pulse(self: "Model", t: Array, state: Array, control: Array) -> Array:
    """The state after each whole `period`, given the control of the interval just ended. A model
    that names `shocks` takes a fourth argument: a standard normal number for each."""
    return state


def _no_noise(self: "Model", t: Array, state: Array, control: Array) -> Array:
    """Each state's diffusion: d state = dynamics dt + noise dW, in Ito's sense."""
    return jnp.zeros_like(state)


class Model(eqx.Module):
    """The base of every model: the states' rates of change, and the profit per unit time.

    Subclass this, give `states` and `controls`, and write the two methods for one fishery with
    `jax.numpy`. Every numeric field is a parameter that can be set, varied and fitted by name.
    A model that is only simulated, analysed or fitted needs no `controls` and no `profit`.

    For events such as recruitment, add a `period` and a `pulse`. For random changes, add `noise`.
    """

    if TYPE_CHECKING:

        @property
        def period(self) -> Any: ...
        @property
        def shocks(self) -> tuple[str, ...]: ...
        def pulse(
            self, t: Array, state: Array, control: Array, shock: Array | None = None
        ) -> Array: ...
        def noise(self, t: Array, state: Array, control: Array) -> Array: ...

    else:
        period, shocks = _Default(None), _Default(())
        pulse, noise = _Default(_no_pulse), _Default(_no_noise)

    @property
    @abc.abstractmethod
    def states(self) -> tuple[str, ...]:
        """The name of each state."""

    @property
    def controls(self) -> tuple[str, ...]:
        """The name of each control."""
        return ()

    @abc.abstractmethod
    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        """The rate of change of each state."""

    def profit(self, t: Array, state: Array, control: Array) -> Array:
        """Profit per unit time, before discounting."""
        return jnp.zeros(())

    def terminal_value(self, state: Array) -> Array:
        """The worth of the state left at the horizon, at that time: the verbs discount it."""
        return jnp.zeros(())

    def catch(self, t: Array, state: Array, control: Array) -> Array:
        """What is taken from each state per unit time.

        The default is what the controls remove. It is reported only where that is a catch.
        """
        return self.dynamics(t, state, jnp.zeros_like(control)) - self.dynamics(t, state, control)

    @property
    def units(self) -> Mapping[str, str]:
        """Units by state or control name, and for "time" and "money"."""
        return {}

    @property
    def signed(self) -> tuple[str, ...]:
        """The states that may be negative. All others are held to zero or above."""
        return ()

    @property
    def stocks(self) -> tuple[str, ...]:
        """The states that are fish, to which a floor given as one number applies."""
        return tuple(name for name in self.states if name not in self.signed)

    @property
    def control_symbol(self) -> str:
        """A short name under which the constant policy can be set."""
        return "u"

    @property
    def bound_names(self) -> tuple[str, str]:
        """What an arc on the lower and on the upper bound is called.

        By default these are "closed" and "full effort" if every control takes from a stock.
        """
        is_fishing = self.controls and harvesting_now(self).takes.any(axis=0).all()
        return FISHING_BOUNDS if is_fishing else OTHER_BOUNDS

    def _states_its_catch(self) -> list[bool]:
        """For each state, whether the model gives its catch, rather than leaving the default."""
        return [type(self).catch is not Model.catch] * len(self.states)

    @eqx.filter_jit
    def _harvesting(self) -> Harvesting:
        model = frozen(self)
        equations = {name: getattr(model, name) for name in ("dynamics", "profit", "catch")}
        equations |= {"pulse": functools.partial(pulse_of, model)} if is_pulsed(model) else {}
        is_fish = np.isin(self.states, self.stocks or self.signed)
        is_stated = np.array(self._states_its_catch())
        return find_harvesting(equations, is_fish, is_stated, len(self.controls))

    def _has(self, member: str) -> bool:
        """Whether the model gives its own "profit", "terminal_value", "pulse" or "noise"."""
        method = getattr(type(self), member, None)
        if member in ("profit", "terminal_value"):
            return method is not getattr(Model, member)
        return _is_an_equation(method) if inspect.isfunction(method) else False

    def _cautions(self) -> list[str]:
        """Warnings about the model as it was written, for its results to repeat."""
        return []

    def _unused(self) -> list[str]:
        """The parameters that are known to appear in no equation."""
        return []

    def _quantities(self, t: Array, state: Array, control: Array) -> dict[str, Array]:
        """Further names that a constraint may use."""
        return {}


@functools.cache
def _is_an_equation(method: Callable) -> bool:
    """A parameter may be called "pulse" or "noise" too, so look for a method of the right form."""
    return len(inspect.signature(method).parameters) >= 4


def _delegate(name: str) -> Any:
    return property(lambda self: getattr(self.model, name))


class Wrapper(Model):
    """A model that changes another's equations, and keeps all else that the other declares.

    Every equation is evaluated through `_evaluate`, so a subclass that changes them all in one way
    overrides that method alone.
    """

    model: eqx.AbstractVar[Model]

    states = _delegate("states")
    controls = _delegate("controls")
    units = _delegate("units")
    signed = _delegate("signed")
    stocks = _delegate("stocks")
    control_symbol = _delegate("control_symbol")
    bound_names = _delegate("bound_names")
    period = _delegate("period")
    shocks = _delegate("shocks")

    def _has(self, member: str) -> bool:
        return self.model._has(member)

    def _cautions(self) -> list[str]:
        return self.model._cautions()

    def _unused(self) -> list[str]:
        return self.model._unused()

    def _states_its_catch(self) -> list[bool]:
        return self.model._states_its_catch()

    def _harvesting(self) -> Harvesting:
        return self.model._harvesting()

    def _evaluate(self, equation: Callable[..., Values], t: Array, *point: Array | None) -> Values:
        """`equation(model, t, *point)`, for the wrapped model as this wrapper changes it."""
        return equation(self.model, t, *point)

    def dynamics(self, t: Array, state: Array, control: Array) -> Array:
        return self._evaluate(lambda model, *at: model.dynamics(*at), t, state, control)

    def profit(self, t: Array, state: Array, control: Array) -> Array:
        return self._evaluate(lambda model, *at: model.profit(*at), t, state, control)

    def catch(self, t: Array, state: Array, control: Array) -> Array:
        return self._evaluate(lambda model, *at: model.catch(*at), t, state, control)

    def pulse(self, t: Array, state: Array, control: Array, shock: Array | None = None) -> Array:
        return self._evaluate(pulse_of, t, state, control, shock)

    def noise(self, t: Array, state: Array, control: Array) -> Array:
        return self._evaluate(lambda model, *at: model.noise(*at), t, state, control)

    def terminal_value(self, state: Array) -> Array:
        """The worth of the state at time zero. The verbs take it at the horizon."""
        return self._terminal_value_at(jnp.zeros(()), state)

    def _terminal_value_at(self, t: Array, state: Array) -> Array:
        return self._evaluate(terminal_value_at, t, state)

    def _quantities(self, t: Array, state: Array, control: Array) -> dict[str, Array]:
        return self._evaluate(lambda model, *at: model._quantities(*at), t, state, control)


def has_control(model: Model) -> bool:
    return len(model.controls) > 0


def has_profit(model: Model) -> bool:
    """Whether there is anything to maximise: a profit along the way, or a terminal value."""
    return model._has("profit") or model._has("terminal_value")


def known_catch(model: Model) -> Bool[Array | np.ndarray, " states"]:
    """For each state, whether `model.catch` is its true catch. Ask before reporting a catch.

    It is if the model states it, or if the state is a stock that only the controls take from.
    """
    if all(model._states_its_catch()):
        return np.ones(len(model.states), bool)
    return (model._harvesting() if is_traced(model) else harvesting_now(model)).is_known


def catch_advice(state: str) -> str:
    name = state.partition(",")[0]  # In zones it is "x, zone 1".
    return f"define {name}_catch in typed equations, or write the method catch in Python"


def harvesting_now(model: Model) -> Harvesting:
    """`model._harvesting()` as NumPy arrays, even inside `jit`, for names and for refusals.

    A parameter whose value cannot be read is taken to be positive, as most are.
    """
    model = jax.tree.map(lambda x: np.full(x.shape, 0.7, x.dtype) if is_traced(x) else x, model)
    with jax.ensure_compile_time_eval():
        return jax.device_get(with_array_parameters(model)._harvesting())


def terminal_value_at(model: Model, t: Array, state: Array) -> Array:
    """The worth of the state left at time `t`, before discounting.

    A model's own `terminal_value` is not given the time, but a wrapper such as `Seasonal` needs it
    to set the parameters. The package therefore takes every terminal value through this function.
    """
    if isinstance(model, Wrapper) and type(model).terminal_value is Wrapper.terminal_value:
        return model._terminal_value_at(t, state)
    return model.terminal_value(state)


def is_pulsed(model: Model) -> bool:
    return model._has("pulse")


def is_on_period(t: Array | np.ndarray | float, period: Array | float) -> Any:
    """Whether `t` is one or more whole periods, but for rounding."""
    turns = t / period
    nearest = (turns + 0.5) // 1
    return (nearest >= 1) & (abs(turns - nearest) <= max(1e-9, 8 * epsilon()) * nearest)


def shock_count(model: Model) -> int:
    return len(model.shocks) if is_pulsed(model) else 0


def pulse_of(
    model: Model, t: Array, state: Array, control: Array, shock: Array | None = None
) -> Array:
    """The state after a pulse, with every shock at zero unless they are given."""
    if not (count := shock_count(model)):
        return jnp.asarray(model.pulse(t, state, control), float)
    return jnp.asarray(
        model.pulse(t, state, control, jnp.zeros(count) if shock is None else shock), float
    )


def is_noisy(model: Model) -> bool:
    return model._has("noise") or shock_count(model) > 0


def labelled(model: Model, name: str) -> str:
    """A name with its unit, for a column or an axis."""
    unit = model.units.get(name)
    return f"{name} ({unit})" if unit else name
