"""Expressions as text in the syntax of typed equations, and as LaTeX that breaks across lines."""

import re
import unicodedata
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from jaxfish.symbolic import functions as f

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_LONGEST_FRACTION = 160  # characters of LaTeX; a fraction cannot be broken across lines


class Terms(sympy.Function):
    """Terms that are printed in the order given, as the theory has them."""


def _with_decimals(expression: Any) -> Any:
    """1/2 stays a fraction, and 1/200 is 0.005 again."""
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
    _print: Any

    def _as_ordered_terms(self, expr: Any, order: Any = None) -> list[Any]:
        """Gains before losses, and simple terms first: r*(1 - x/K), not r*(-x/K + 1)."""
        return sorted(
            expr.as_ordered_terms(),
            key=lambda term: (term.could_extract_minus_sign(), sympy.count_ops(term), str(term)),
        )

    def _print_Float(self, expr: Any) -> str:
        return f"{float(expr):.15g}"


class _Text(_Shared, StrPrinter):
    def _print_Terms(self, expr: Any) -> str:
        return _joined([self._print(term) for term in expr.args])

    def _print_Exp1(self, expr: Any) -> str:
        return "exp(1)"

    def _print_Function(self, expr: Any) -> str:
        parts = [self._print(argument) for argument in expr.args]
        if isinstance(expr, f.Condition):
            return f"({parts[0]} {expr.spelling} {parts[1]})"
        return f"{getattr(expr, 'spelling', type(expr).__name__)}({', '.join(parts)})"


def as_text(expression: Any) -> str:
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
    """beta12 as a Greek letter with a subscript, and a word upright."""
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
    def __init__(self, names: dict[Any, str]) -> None:
        super().__init__({"ln_notation": True, "inv_trig_style": "full", "mul_symbol": r"\,"})
        self._names = names

    def _print_Symbol(self, expr: Any, style: str = "") -> str:
        return self._names.get(expr) or latex_name(expr.name)

    def _print_Float(self, expr: Any) -> str:
        return re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", super()._print_Float(expr))

    def _print_Mul(self, expr: Any) -> str:
        text = super()._print_Mul(expr)
        if not text.lstrip("- ").startswith(r"\frac") or len(text) < _LONGEST_FRACTION:
            return text
        top, bottom = sympy.fraction(expr)
        return rf"\left({self._print(top)}\right) \Big/ \left({self._print(bottom)}\right)"

    def _print_Function(self, expr: Any, exp: Any = None) -> str:
        if not isinstance(expr, Terms) and not hasattr(expr, "spelling"):
            return super()._print_Function(expr, exp)
        parts = [self._print(argument) for argument in expr.args]
        if isinstance(expr, Terms):
            return _joined(parts, r" \penalty0 ")
        if isinstance(expr, f.Condition):
            sign = {"<=": r"\le", "==": "=", "and": r"\wedge", "or": r"\vee"}.get(
                expr.spelling, "<"
            )
            text = rf"\left[{parts[0]} {sign} {parts[1]}\right]"
        else:
            text = rf"\operatorname{{{expr.spelling}}}\left({', '.join(parts)}\right)"
        return text if exp is None else f"{text}^{{{exp}}}"


def as_latex(expression: Any, names: dict[Any, str]) -> str:
    """With brackets of fixed size, since TeX cannot break a line inside \\left and \\right."""
    text = _Latex(names).doprint(_with_decimals(expression))
    pair = re.compile(r"\\left([(\[])((?:(?!\\left[(\[]).)*?)\\right([)\]])", re.S)

    def sized(match: re.Match[str]) -> str:
        size = "Big" if r"\frac" in match[2] else "big" if "(" in match[2] else ""
        left, right = (f"\\{size}{side}" if size else "" for side in "lr")
        return f"{left}{match[1]}{match[2]}{right}{match[3]}"

    while pair.search(text):
        text = pair.sub(sized, text)
    return text
