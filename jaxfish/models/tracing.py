"""What tracing a model shows: whether it keeps the contract, and how it can be differentiated."""

import functools
import traceback
import weakref
from collections.abc import Callable, Hashable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, PyTreeDef

from jaxfish.core.errors import InputError
from jaxfish.kernels.inspection import Traced, only_jacobian, used_arguments
from jaxfish.kernels.jaxprs import by_jacobian
from jaxfish.models.contract import Model, Values, Wrapper, is_pulsed, pulse_of, terminal_value_at

Fact = TypeVar("Fact")
Kind = TypeVar("Kind", bound=eqx.Module)
ModelKind = TypeVar("ModelKind", bound=Model)
_WHOLE_NUMBERS = (
    "; whole numbers among the fields become floats, so give an index as an integer array, "
    "or declare it with equinox.field(static=True)"
)


def by_structure(function: Callable[[Kind], Fact]) -> Callable[[Kind], Fact]:
    """Cache a fact that depends on a model's class and shapes, but not on its values.

    `function` is given the model with each array replaced by its shape.
    """

    @functools.lru_cache(maxsize=256)
    def remembered(structure: PyTreeDef, leaves: tuple[Hashable, ...], is_double: bool) -> Fact:
        blanks = (jax.ShapeDtypeStruct(*x) if isinstance(x, tuple) else x for x in leaves)
        return function(jax.tree.unflatten(structure, blanks))

    # A verb asks about one model many times, and flattening it takes longer than all the rest.
    latest: dict[tuple[int, bool], tuple[weakref.ref, Fact]] = {}

    @functools.wraps(function)
    def lookup(model: Kind) -> Fact:
        key = id(model), jax.config.jax_enable_x64  # type: ignore[attr-defined]
        if (known := latest.get(key)) is not None and known[0]() is model:
            return known[1]
        leaves, structure = jax.tree.flatten(model)
        shapes = tuple((leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)
        fact = remembered(structure, shapes, key[1])
        latest[key] = weakref.ref(model, lambda _: latest.pop(key, None)), fact
        return fact

    return lookup


def trace(
    model: ModelKind, function: Callable[[ModelKind, Array, Array, Array], PyTree]
) -> tuple[Traced, PyTree]:
    """Trace `function(model, t, state, control)`, and give the shape of its result as well.

    The traced function takes the model's arrays, and then the time, the state and the control.
    """
    arrays, static = eqx.partition(
        model, lambda leaf: eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)
    )
    shapes = (), (len(model.states),), (len(model.controls),)
    return jax.make_jaxpr(
        lambda arrays, *point: function(eqx.combine(arrays, static), *point), return_shape=True
    )(arrays, *(jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes))


def _call(method: str, model: Model, t: Array, state: Array, control: Array) -> Array:
    if method == "pulse":
        return pulse_of(model, t, state, control)
    if method == "terminal_value":
        return terminal_value_at(model, t, state)
    return getattr(model, method)(t, state, control)


@by_structure
def is_control_in_profit(model: Model) -> bool:
    return used_arguments(trace(model, functools.partial(_call, "profit"))[0])[-1]


@by_structure
def check_model(model: Model) -> Callable | None:
    """Raise unless the model's names are distinct and its methods give arrays of the right shape.

    Returns:
        `jax.jacfwd` or `jax.jacrev` if only that one can differentiate the model, and else None.
    """
    for kind in ("states", "controls"):
        names = getattr(model, kind)
        is_empty = kind == "states" and not names
        if isinstance(names, str) or is_empty or len(set(names)) != len(names):
            raise InputError(f"{kind} must be a tuple of distinct names, not {names!r}")
    if is_pulsed(model) and (model.period is None or np.shape(model.period) != ()):
        raise InputError("a model with a pulse needs a period: the one time between its pulses")
    methods = []
    for method, wanted in {
        "dynamics": (len(model.states),),
        "profit": (),
        "terminal_value": (),
        **{name: (len(model.states),) for name in ("pulse", "noise") if model._has(name)},
    }.items():
        try:
            traced, result = trace(model, functools.partial(_call, method))
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            line = "".join([f" at line {at.lineno}" for at in frames if at.name == method][-1:])
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            hint = _WHOLE_NUMBERS if "integer" in cause or "__index__" in cause else ""
            raise InputError(
                f"the model's {method} cannot be traced by JAX{line}: {cause}{hint}"
            ) from error
        if isinstance(result, list | tuple) or np.shape(result) != wanted:
            raise InputError(f"the model's {method} must return an array of shape {wanted}")
        methods.append(traced)
    return only_jacobian(methods)


def differentiable(model: Model) -> Model:
    """The model, with derivatives in forward and reverse mode even if JAX gives it only one."""
    jacobian = check_model(model)
    return model if jacobian is None else _ByJacobian(model, jacobian)


class _ByJacobian(Wrapper):
    """A model whose derivatives of every mode are all built from the one Jacobian that works."""

    model: Model
    jacobian: Callable = eqx.field(static=True)

    def _evaluate(self, equation: Callable[..., Values], t: Array, *point: Array | None) -> Values:
        arrays, rest = eqx.partition((self.model, t, *point), eqx.is_inexact_array)
        others, rest = eqx.partition(rest, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)

        def function(leaves: list[Array], others: PyTree) -> Values:
            values = equation(*eqx.combine(jax.tree.unflatten(structure, leaves), others, rest))
            return jax.tree.map(lambda value: jnp.asarray(value, float), values)

        return by_jacobian(function, self.jacobian)(leaves, others)
