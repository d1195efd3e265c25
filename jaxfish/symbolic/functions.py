"""Functions with kinks and jumps, in a form that SymPy does not rewrite.

SymPy's own `Piecewise`, `Abs` and `Max` turn into forms that no paper would print. Here a
condition is a function that is 1 or 0, and `spelling` is how typed equations write each function.
"""

import sympy
from sympy import Expr


class Step(sympy.Function):
    """A function that is constant between its jumps, and so has a derivative of zero."""

    def fdiff(self, argindex: int = 1) -> Expr:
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
    def eval(cls, condition: Expr, chosen: Expr, otherwise: Expr) -> Expr:
        if condition.is_number or chosen == otherwise:
            return chosen if condition != 0 else otherwise
        return None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return If(self.args[0], *(branch.diff(symbol) for branch in self.args[1:]))


class Magnitude(sympy.Function):
    spelling = "abs"

    def fdiff(self, argindex: int = 1) -> Expr:
        return Sign(self.args[0])


class Least(sympy.Function):
    spelling = "min"

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return If(Less(*self.args), *self.args).diff(symbol)


class Greatest(sympy.Function):
    spelling = "max"

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return If(Less(*self.args[::-1]), *self.args).diff(symbol)
