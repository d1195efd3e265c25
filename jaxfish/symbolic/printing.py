"""Expressions as text in the syntax of typed equations, and as LaTeX that breaks across lines."""

import re
import unicodedata

import sympy
from sympy import Expr
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from jaxfish.symbolic import functions as f

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_LONGEST_FRACTION = 160  # characters of LaTeX; a fraction cannot be broken across lines


class OrderedSum(sympy.Function):
    """Terms that are printed in the order given, as the theory has them."""


def _with_decimals(expression: Expr) -> Expr:
    """Turn awkward fractions back into decimals: 1/200 becomes 0.005, while 1/2 stays."""
    decimals = {
        number: sympy.Float(number, 17)
        for number in expression.atoms(sympy.Rational)
        if number.q > 12 or number.q in (5, 10) or abs(number) > 1e15
    }
    return expression.xreplace(decimals)


def _joined(terms: list[str], gap: str = " ") -> str:
    signed = [f"- {term[1:].lstrip()}" if term[0] == "-" else f"+ {term}" for term in terms[1:]]
    return gap.join([*terms[:1], *signed]) or "0"


class _Shared:
    """What the printers of text and of LaTeX do alike."""

    def _as_ordered_terms(self, expr: Expr, order: str | None = None) -> list[Expr]:
        """Gains before losses, and simple terms first: r*(1 - x/K), not r*(-x/K + 1)."""
        return sorted(
            expr.as_ordered_terms(),
            key=lambda term: (term.could_extract_minus_sign(), sympy.count_ops(term), str(term)),
        )

    def _print_Float(self, expr: Expr) -> str:
        return f"{float(expr):.15g}"


class _Text(_Shared, StrPrinter):
    def _print_Infinity(self, expr: Expr) -> str:
        return "inf"

    def _print_NegativeInfinity(self, expr: Expr) -> str:
        return "-inf"

    def _print_OrderedSum(self, expr: Expr) -> str:
        return _joined([self._print(term) for term in expr.args])

    def _print_Exp1(self, expr: Expr) -> str:
        return "exp(1)"

    def _print_Function(self, expr: Expr) -> str:
        parts = [self._print(argument) for argument in expr.args]
        if isinstance(expr, f.Condition):
            return f"({parts[0]} {expr.spelling} {parts[1]})"
        return f"{getattr(expr, 'spelling', type(expr).__name__)}({', '.join(parts)})"


def as_text(expression: Expr) -> str:
    return _Text().doprint(_with_decimals(expression)).replace("**", "^")


def escaped(text: str) -> str:
    """A user's words as LaTeX text that pdflatex can set."""
    special = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    special |= {"<": "$<$", ">": "$>$", "|": "$|$"} | {c: f"\\{c}" for c in "&%$#_{}"}

    def one(character: str) -> str:
        if character.isascii():
            return special.get(character, character if character.isprintable() else " ")
        if greek := _greek(character):
            return f"$\\{greek}$"
        base = unicodedata.normalize("NFKD", character)[0]
        return base if base.isascii() and base.isalnum() else f"[{ord(character):04X}]"

    return "".join(map(one, text))


def _greek(word: str) -> str | None:
    if len(word) == 1 and (name := unicodedata.name(word, "")).startswith("GREEK"):
        word = name.split()[-1].lower().replace("lamda", "lambda")
        word = word.capitalize() if "CAPITAL" in name else word
    return word if word in _GREEK.split() else None


def latex_name(name: str) -> str:
    """A name as a paper would set it: beta12 is a Greek letter with a subscript."""
    if name.endswith("_") and name.strip("_"):
        return f"{{{latex_name(name[:-1])}}}'"
    if re.fullmatch(r"[0-9][0-9_]*", name):
        return name.replace("_", ",")
    head, rest = re.findall(r"(.[^0-9_]*)_?(.*)", name)[0]
    if greek := _greek(head):
        head = f"\\{greek}"
    elif not re.fullmatch("[A-Za-z]", head):
        head = rf"\textrm{{{escaped(head)}}}"
    return f"{head}_{{{latex_name(rest)}}}" if rest else head


class _Latex(_Shared, LatexPrinter):
    def __init__(self, names: dict[Expr, str]) -> None:
        super().__init__({"ln_notation": True, "inv_trig_style": "full", "mul_symbol": r"\,"})
        self._names = names

    def _print_Symbol(self, expr: Expr, style: str = "") -> str:
        return self._names.get(expr) or latex_name(expr.name)

    def _print_Float(self, expr: Expr) -> str:
        return re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", super()._print_Float(expr))

    def _print_Mul(self, expr: Expr) -> str:
        text = super()._print_Mul(expr)
        if not text.lstrip("- ").startswith(r"\frac") or len(text) < _LONGEST_FRACTION:
            return text
        top, bottom = sympy.fraction(expr)
        return rf"\left({self._print(top)}\right) \Big/ \left({self._print(bottom)}\right)"

    def _print_Function(self, expr: Expr, exp: str | None = None) -> str:
        if not isinstance(expr, OrderedSum) and not hasattr(expr, "spelling"):
            return super()._print_Function(expr, exp)
        parts = [self._print(argument) for argument in expr.args]
        if isinstance(expr, OrderedSum):
            return _joined(parts, r" \penalty0 ")
        if isinstance(expr, f.Condition):
            sign = {"<=": r"\le", "==": "=", "and": r"\wedge", "or": r"\vee"}.get(
                expr.spelling, "<"
            )
            text = rf"\left[{parts[0]} {sign} {parts[1]}\right]"
        else:
            text = rf"\operatorname{{{expr.spelling}}}\left({', '.join(parts)}\right)"
        return text if exp is None else f"{text}^{{{exp}}}"


def as_latex(expression: Expr, names: dict[Expr, str]) -> str:
    """An expression as LaTeX, with the symbols in `names` written as given there.

    Brackets have fixed sizes, since TeX cannot break a line between \\left and \\right.
    """
    text = _Latex(names).doprint(_with_decimals(expression))
    pair = re.compile(r"\\left([(\[])((?:(?!\\left[(\[]).)*?)\\right([)\]])", re.S)

    def sized(match: re.Match[str]) -> str:
        size = "Big" if r"\frac" in match[2] else "big" if "(" in match[2] else ""
        left, right = (f"\\{size}{side}" if size else "" for side in "lr")
        return f"{left}{match[1]}{match[2]}{right}{match[3]}"

    while pair.search(text):
        text = pair.sub(sized, text)
    return text
