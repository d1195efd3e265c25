"""A starting state that is written as expressions in the parameters, such as "0.8*K"."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxfish.core.errors import InputError
from jaxfish.core.status import is_traced
from jaxfish.models.contract import Model
from jaxfish.models.expressions import check, evaluate
from jaxfish.models.names import as_name, parameters_at
from jaxfish.models.parameters import element_names
from jaxfish.models.syntax import parse
from jaxfish.models.zones import zones_of

# For each state, its expression or an empty text. It is empty itself if no state has one.
Formulas = tuple[str, ...]


def split_formulas(initial: Any, model: Model) -> tuple[Any, Formulas]:
    """The start with zero in place of each expression, and the expressions."""
    count, zones = len(model.states), zones_of(model)
    entries = [initial] * count if isinstance(initial, str) else initial
    if not isinstance(entries, list | tuple) or not any(isinstance(x, str) for x in entries):
        return initial, ()
    if zones is not None and len(entries) * zones.count == count:
        entries = list(entries) * zones.count
    if len(entries) != count:
        raise InputError(f"initial needs {count} values, but got {len(entries)}")
    texts = tuple(x.strip() or "?" if isinstance(x, str) else "" for x in entries)
    return [0.0 if text else x for x, text in zip(entries, texts, strict=True)], texts


def with_formulas(initial: Any, formulas: Formulas, model: Model) -> Any:
    """`initial`, with the value of each expression in its place."""
    if not formulas:
        return initial
    parameters, values = parameters_at(model, jnp.zeros(())), list(initial)
    for place, text in enumerate(formulas):
        if text:
            expression = parse(f"the start of {model.states[place]}", text)
            check(expression, names := _names(parameters, place, model))
            values[place] = evaluate(expression.tree, names)
    return jnp.stack(values) if is_traced(values) else np.array(values, float)


def _names(parameters: Mapping[str, Any], place: int, model: Model) -> dict[str, Any]:
    """A parameter that has a value for each state, such as K, means that of this state."""
    names, count, zones = dict[str, Any](), len(model.states), zones_of(model)
    for name, value in parameters.items():
        flat = value.ravel()
        names |= dict(zip(map(as_name, element_names(name, value.shape)), flat, strict=True))
        if flat.size in (count, count // (1 if zones is None else zones.count)):
            names[name] = flat[place % flat.size]
    return names
