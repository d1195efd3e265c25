"""Functions with kinks and jumps, as SymPy leaves them alone.

Its own `Piecewise`, `Abs` and `Max` rewrite themselves into forms that no paper would print.
A condition is a function that is 1 or 0.
"""

from typing import Any

import sympy


class Step(sympy.Function):
    """Constant between its jumps."""

    def fdiff(self, argindex: int = 1) -> Any:
        return sympy.S.Zero


class Floor(Step):
    spelling = "floor"


class Ceil(Step):
    spelling = "ceil"


class Sign(Step):
    spelling = "sign"


class Condition(Step):
    spelling: str


class Less(Condition):
    spelling = "<"


class AtMost(Condition):
    spelling = "<="


class Equal(Condition):
    spelling = "=="


class Both(Condition):
    spelling = "and"


class Either(Condition):
    spelling = "or"


class If(sympy.Function):
    spelling = "if"

    @classmethod
    def eval(cls, condition: Any, chosen: Any, otherwise: Any) -> Any:
        if condition.is_number or chosen == otherwise:
            return chosen if condition != 0 else otherwise
        return None

    def _eval_derivative(self, symbol: Any) -> Any:
        return If(self.args[0], *(branch.diff(symbol) for branch in self.args[1:]))


class Magnitude(sympy.Function):
    spelling = "abs"

    def fdiff(self, argindex: int = 1) -> Any:
        return Sign(self.args[0])


class Least(sympy.Function):
    spelling = "min"

    def _eval_derivative(self, symbol: Any) -> Any:
        return If(Less(*self.args), *self.args).diff(symbol)


class Greatest(sympy.Function):
    spelling = "max"

    def _eval_derivative(self, symbol: Any) -> Any:
        return If(Less(*self.args[::-1]), *self.args).diff(symbol)
