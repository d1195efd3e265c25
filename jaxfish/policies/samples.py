"""The uncertain parameters on which a policy is tuned, and the others on which it is judged."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxfish.core.errors import InputError, whole_number
from jaxfish.models.problem import Problem, is_valid, position
from jaxfish.studies.design import Factors, Members, Vary, take

_LEAST_ROWS = 40


class Halves(NamedTuple):
    """Two values of `vary` that share no row of a table. Both are empty if nothing is uncertain.

    `independent` is how many different members the judging half can give.
    """

    tuning: Vary
    judging: Vary
    independent: float = np.inf


def split_for_judging(problem: Problem, vary: Vary | None, seed: int) -> Halves:
    if vary is None or not len(vary):
        return Halves({}, {})
    factors = Factors(problem, vary)
    for name in factors.varied:
        if (setting := position(problem, name)[0][0]) in ("horizon", "lower", "upper", "control"):
            raise InputError(f"one policy for all members needs a {setting} that does not vary")
    if not factors.columns:
        return Halves(factors.distributions, factors.distributions)
    if factors.rows < _LEAST_ROWS:
        raise InputError(f"tuning and judging need a table of at least {_LEAST_ROWS} draws")
    order = np.random.default_rng(whole_number("seed", seed, 0, 2**63)).permutation(factors.rows)
    tuning, judging = (
        factors.distributions | take(factors.columns, rows) for rows in np.array_split(order, 2)
    )
    return Halves(tuning, judging, factors.rows // 2)


def valid_members(problem: Problem, vary: Vary, size: int, seed: int) -> Members:
    """A sample in which every member is valid, since one that failed would spoil the gradient."""
    if not vary:
        return {}
    members = Factors(problem, vary).sample("sobol", size, seed)
    if invalid := int(np.sum(~_are_valid(problem, members))):
        raise InputError(
            f"{invalid} draws have a parameter outside its range: narrow the distributions"
        )
    return members


@eqx.filter_jit
def _are_valid(problem: Problem, members: Members) -> Array:
    return jax.vmap(lambda values: is_valid(problem.set(**values)))(members)
