"""The parameters of a problem that a fit estimates: their names, guesses and ranges."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxfish.core.distributions import LogNormal, Uniform
from jaxfish.core.errors import InputError
from jaxfish.fitting.any_model.measured import Address
from jaxfish.fitting.any_model.table import Input
from jaxfish.fitting.space import Range, Restrictions
from jaxfish.kernels.inspection import used_arguments
from jaxfish.models.contract import Model
from jaxfish.models.parameters import Slot, slots
from jaxfish.models.problem import Problem, elements, position, signed_mask
from jaxfish.models.tracing import by_structure, trace

MAX_PARAMETERS = 500
# Without bounds, the search goes this many times above and below the guesses.
REACH = 1e6


def addresses(problem: Problem, name: str) -> dict[Address, str]:
    """The single numbers that `name` covers, keyed so that all aliases of one agree. It may also
    be a field that holds parameters, such as a network."""
    try:
        covered = elements(problem, name)
    except InputError:
        steps = f".{name}."
        within = [n for n, slot in problem._slots().items() if steps in _dotted(slot.path[1:])]
        if not within:
            raise
        covered = [element for each in within for element in elements(problem, each)]
    found = {}
    for element in covered:
        path, index = position(problem, element)
        found[path, index or (0,) * np.ndim(problem.get(element))] = element
    return found


def _dotted(path: Sequence[object]) -> str:
    return "".join(f".{step}" for step in path)


def estimated(
    problem: Problem, estimate: Sequence[str], fixed: Collection[str], inputs: Sequence[Input]
) -> dict[Address, str]:
    if not estimate:
        choices = ", ".join([*problem.parameters, "initial"])
        raise InputError(f"say which parameters to estimate; choose from: {choices}")
    held = {address for name in fixed for address in addresses(problem, name)}
    names: dict[Address, str] = {}
    for name in estimate:
        own = addresses(problem, name)
        if any(path[0] not in ("model", "initial", "control") for path, _ in own):
            raise InputError(f"{name} does not affect the states, so it cannot be estimated")
        names |= {at: element for at, element in own.items() if at not in held}
    for each in inputs:
        for role, taken in (("estimated", names), ("fixed", held)):
            if any(map(each.drives, taken)):
                raise InputError(f"a column drives {each.name}, so it cannot be {role} too")
    if len(names) > MAX_PARAMETERS:
        raise InputError(f"{len(names)} parameters are more than the limit of {MAX_PARAMETERS}")
    return names


def by_element(
    problem: Problem, names: dict[Address, str], given: Mapping[str, Any], kept: Collection[str]
) -> dict[str, Any]:
    """Bounds or priors under the name of each estimated element that they cover. The names that
    are `kept` stay as they are."""
    spread: dict[str, Any] = {}
    for name, setting in given.items():
        own = [] if name in kept else addresses(problem, name)
        covered = [name] if name in kept else [names[at] for at in own if at in names]
        if not covered:
            raise InputError(f"{name} has bounds or a prior, but it is not estimated")
        spread |= dict.fromkeys(covered, setting)
    return spread


def network_weights(problem: Problem, names: Mapping[Address, str]) -> list[str]:
    """Those that lie inside one of Equinox's layers."""

    def is_in_layer(path: tuple[Any, ...]) -> bool:
        holder = Slot(path[:-1], None, "").find(problem)
        return type(holder).__module__.startswith(eqx.nn.__name__)

    return [name for (path, _), name in names.items() if is_in_layer(path)]


def noise_parameters(problem: Problem, names: Sequence[str]) -> list[str]:
    """Those of `names` that act on the model's noise, and not on its rates."""
    paths = _noise_paths(problem.model)
    return [name for name in names if position(problem, name)[0][1:] in paths]


@by_structure
def _noise_paths(model: Model) -> set[tuple[Any, ...]]:
    paths: list[tuple[Any, ...] | None] = []

    def noise(model: Model, *point: Array) -> Array:
        known = {id(slot.value): slot.path for slot in slots(model).values()}
        paths.extend(
            known.get(id(leaf)) for leaf in jax.tree.leaves(eqx.filter(model, eqx.is_array))
        )
        return model.noise(*point)

    in_noise, in_rates = (
        used_arguments(trace(model, each)[0]) for each in (noise, lambda m, *at: m.dynamics(*at))
    )
    return {
        path for path, a, b in zip(paths, in_noise, in_rates, strict=False) if path and a and not b
    }


def _state_of(problem: Problem, name: str) -> int | None:
    """The state whose starting value `name` is, if it is one."""
    path, index = position(problem, name)
    return (index or (0,))[0] if path == ("initial",) else None


def guesses(
    problem: Problem, names: Sequence[str], states: np.ndarray, priors: Mapping[str, Any]
) -> dict[str, float]:
    """The problem's own values, unless the data or a prior know better."""
    guess = {}
    for name in names:
        state, prior = _state_of(problem, name), priors.get(name)
        seen = [] if state is None else states[np.isfinite(states[:, state]), state]
        own = np.asarray(problem.get(name)).item()
        guess[name] = float(seen[0] if len(seen) else prior.ppf(0.5) if prior else own)
    return guess


def default_ranges(
    problem: Problem, guess: dict[str, float], sizes: dict[str, float], given: Restrictions
) -> dict[str, Range]:
    declared = {("model", *slot.path): slot.range for slot in slots(problem.model).values()}
    ranges = {}
    for name, value in guess.items():
        path, state = position(problem, name)[0], _state_of(problem, name)
        if state is not None:
            is_signed = signed_mask(problem.model)[state]
        else:
            is_signed = declared[path] == "finite" if path in declared else min(problem.lower) < 0
        if value > 0 and (not is_signed or isinstance(given.priors.get(name), LogNormal)):
            ranges[name] = Range(value / REACH, value * REACH)
        else:
            size = sizes.get(name, abs(value) or 1.0)
            reach = REACH * max(size, abs(value))
            ranges[name] = Range(-reach if is_signed else 0.0, reach, size)
    return ranges


def presumed_positive(
    problem: Problem, guess: dict[str, float], ranges: dict[str, Range], given: Restrictions
) -> Iterator[str]:
    """The model's parameters that start above zero, and whose sign nothing else settles."""
    for name, value in guess.items():
        prior = given.priors.get(name)
        low = prior.low if isinstance(prior, Uniform) else np.ravel(given.bounds.get(name, 0))[0]
        is_undeclared = position(problem, name)[0][0] == "model" and ranges[name].size is not None
        if is_undeclared and value > 0 and float(low) >= 0:
            yield name
