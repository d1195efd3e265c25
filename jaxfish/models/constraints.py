"""Constraints on a policy, as text or as Python functions, reduced to rows of one form."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxfish.core.errors import InputError, unknown
from jaxfish.models.syntax import COMPARISONS, Expression, Tree, is_name, parse

MAX_CONSTRAINTS = 500
FORMS = ("final", "total", "change")
_EXAMPLE = "such as u1 + u2 <= 0.2, total(catch1) <= 2 or final(x1) == 30"


@dataclasses.dataclass(frozen=True)
class Constraint:
    """lower <= function(model, t, state, control) <= upper, for a function that gives one number.

    Attributes:
        function: Written with `jax.numpy`, like a method of the model.
        lower, upper: Numbers, or text such as the name of a limit. Equal ones make an equality.
        form: "path" holds along the path, "final" at the horizon, "total" for the integral over
            time, and "change" for the rate of change between intervals.
        name: For results. Default: the function's own.
    """

    function: Callable[..., Any]
    lower: float | str = -math.inf
    upper: float | str = math.inf
    form: str = "path"
    name: str = ""

    def __str__(self) -> str:
        value = self._symbol if self.form == "path" else f"{self.form}({self._symbol})"
        if self.lower == self.upper:
            return f"{value} == {self.upper}"
        low = "" if self.lower == -math.inf else f"{self.lower} <= "
        return low + value + ("" if self.upper == math.inf else f" <= {self.upper}")

    @property
    def _symbol(self) -> str:
        name = (self.name or getattr(self.function, "__name__", "")).replace(" ", "_")
        return name if is_name(name) else "function"


Constraints = str | Constraint | Callable | Sequence[str | Constraint | Callable]


class Row(NamedTuple):
    """One inequality, greater >= lesser.

    A constraint "a <= b <= c" has two rows. So has "a == b": first b >= a, and then a >= b.

    Attributes:
        constraint: The index of the problem's constraint that it comes from.
        source: That constraint's text, for errors.
        function: The name and the function that a `Constraint` adds, or None.
    """

    constraint: int
    source: Expression
    greater: Tree
    lesser: Tree
    is_equality: bool
    function: tuple[str, Callable[..., Any]] | None

    def calls(self, form: str) -> list[Tree]:
        """The calls of `form`, which is one of `FORMS`, on either side."""
        parts = itertools.chain(self.greater.walk(), self.lesser.walk())
        return [part for part in parts if part.kind == "call" and part.value == form]


def as_constraints(given: Constraints | None) -> tuple[str | Constraint, ...]:
    """Check what a user gave. A bare function is taken to mean function >= 0 along the path."""
    if given is None or isinstance(given, str | Constraint) or callable(given):
        given = [] if given is None else [given]
    if not isinstance(given, Sequence) or len(given) > MAX_CONSTRAINTS:
        raise InputError(
            f"constraints must be a list of at most {MAX_CONSTRAINTS} texts, {_EXAMPLE}"
        )
    for each in given:
        if not (isinstance(each, str | Constraint) or callable(each)):
            raise InputError(f"a constraint must be text in quotes, {_EXAMPLE}, not {each!r}")
        if isinstance(each, Constraint) and each.form not in ("path", *FORMS):
            raise unknown("form of constraint", each.form, ("path", *FORMS))
    return tuple(Constraint(each, lower=0) if callable(each) else each for each in given)


@functools.lru_cache(maxsize=256)
def rows_of(constraints: tuple[str | Constraint, ...]) -> tuple[Row, ...]:
    rows = []
    for index, constraint in enumerate(constraints):
        source = parse("the constraint", str(constraint))
        tree, operators = source.tree, source.tree.value
        if (
            tree.kind != "chain"
            or not isinstance(operators, tuple)
            or operators[0] not in COMPARISONS
        ):
            raise source.error(len(source.text), f"it needs <=, >= or ==, {_EXAMPLE}")
        own = None if isinstance(constraint, str) else (constraint._symbol, constraint.function)
        for operator, (left, right) in zip(
            operators, itertools.pairwise(tree.operands), strict=True
        ):
            if operator not in ("<=", ">=", "=="):
                raise source.error(right.place, f"write <=, >= or == in place of {operator}")
            pairs = [(right, left)] * (operator != ">=") + [(left, right)] * (operator != "<=")
            rows += [Row(index, source, *sides, operator == "==", own) for sides in pairs]
    return tuple(rows)


def names_used(constraints: tuple[str | Constraint, ...]) -> set[str]:
    parts = (part for row in rows_of(constraints) for part in row.source.tree.walk())
    return {str(part.value) for part in parts if part.kind == "name"}
