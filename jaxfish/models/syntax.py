"""Equations as text, parsed to a tree. Only what is listed here is accepted, and nothing is run."""

import contextlib
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxfish.core.errors import InputError
from jaxfish.models.numerals import PLAIN_NUMBERS, doubtful_sign, may_split_a_number

MAX_LENGTH, MAX_DEPTH = 10_000, 40
COMPARISONS = ("<=", ">=", "==", "!=", "<", ">")
_SHOWN = 36  # An error quotes this many characters on each side of the fault.
# What a PDF, a word processor or MATLAB puts in place of an operator.
_LOOKALIKES = {
    **dict.fromkeys("\u2212\u2013\u2014\u2010\u2011", "-"),
    **dict.fromkeys(("\u00b7", "\u00d7", "\u2217", "\u22c5", "\u2022", "\u2219", ".*"), "*"),
    **dict.fromkeys(("\u00f7", "\u2215", "\u2044", "./"), "/"),
    **dict.fromkeys(("**", ".^", "\u02c6"), "^"),
    **{"\u2264": "<=", "\u2a7d": "<=", "\u2265": ">=", "\u2a7e": ">=", "\u2260": "!="},
    **{"&&": "and", "&": "and", "||": "or", "|": "or"},
}
_FEWEST_ARGUMENTS = {"min": 2, "max": 2, "mod": 2, "if": 3, "where": 3}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_HINTS = {
    "=": "; write == to compare",
    "\u221a": "; write sqrt(...)",
    ";": f"; put commas between arguments, and {PLAIN_NUMBERS}",
}
_RAISED = "\u2070\u00b9\u00b2\u00b3\u2074-\u2079"
_OPERATORS = sorted([*_LOOKALIKES, *COMPARISONS, *"+-*/^%,()[]{}"], key=len, reverse=True)
_NAME = rf"(?![{_RAISED}\u02c6])[^\W\d](?:(?![{_RAISED}\u02c6])\w)*"
_TOKEN = re.compile(
    r"(?P<space>[\s\u200b\ufeff]+)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+\u2212]?[0-9]+)?)"
    rf"|(?P<exponent>\u207b?[{_RAISED}]+)|(?P<name>{_NAME})"
    rf"|(?P<operator>{'|'.join(map(re.escape, _OPERATORS))})"
)


class Tree(NamedTuple):
    """A part of an expression.

    Attributes:
        kind: "number", "name", "call", or "chain": operands joined from left to right.
        value: The number, the name, the function's name, or the chain's operators.
        operands: Its parts.
        place: Where in the text it begins.
    """

    kind: str
    value: object
    operands: tuple["Tree", ...]
    place: int

    def walk(self) -> Iterator["Tree"]:
        yield self
        for operand in self.operands:
            yield from operand.walk()


class Expression(NamedTuple):
    """Parsed text. `label` says where it came from, for errors."""

    label: str
    text: str
    tree: Tree

    def error(self, place: int, cause: str) -> InputError:
        return _error(self.label, self.text, place, cause)


def _error(label: str, text: str, place: int, cause: str) -> InputError:
    """An error of one line, which quotes the text with an arrow at the place."""
    before, after = text[max(place - _SHOWN, 0) : place], text[place : place + _SHOWN]
    shown = f"{'...' * (place > _SHOWN)}{before} -->{after}{'...' * (len(text) > place + _SHOWN)}"
    shown = " ".join("".join(c if c.isprintable() else " " for c in shown).split())
    return InputError(f'{label}: {cause}, at character {place + 1} of "{shown}"')


def plain_name(name: str) -> str:
    """The name with any italic letters and subscript digits, as from a PDF, made ordinary."""
    return unicodedata.normalize("NFKC", name.strip())


def is_name(name: str) -> bool:
    return bool(re.fullmatch(_NAME, name))


def parse(label: str, text: object) -> Expression:
    if isinstance(text, int | float) and not isinstance(text, bool):
        text = repr(text)
    if not isinstance(text, str):
        raise InputError(f"{label} must be an expression in quotes, not {str(text)[:40]}")
    if len(text) > MAX_LENGTH:
        raise InputError(f"{label} has over {MAX_LENGTH:,} characters; split it with definitions")
    return Expression(label, text, _Parser(label, text).whole())


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


class _Parser:
    """Recursive descent, with a method for each level of precedence."""

    def __init__(self, label: str, text: str) -> None:
        self.label, self.text, self.depth = label, text, 0
        self.tokens, self.index = [*self._tokens(), _Token("end", "", len(text))], 0

    def _tokens(self) -> Iterator[_Token]:
        if doubt := doubtful_sign(self.text):
            raise self._fault(*doubt)
        place = 0
        while place < len(self.text):
            if not (match := _TOKEN.match(self.text, place)):
                sign = self.text[place]
                hint = _HINTS.get(sign, "")
                raise self._fault(place, f"{sign!r} has no meaning here{hint}")
            kind, text = str(match.lastgroup), _LOOKALIKES.get(match[0], match[0])
            if kind != "space":
                yield _Token(kind, plain_name(text).replace("\u2212", "-"), place)
            place = match.end()

    def _fault(self, place: int, cause: str) -> InputError:
        return _error(self.label, self.text, place, cause)

    @property
    def _next(self) -> _Token:
        return self.tokens[self.index]

    def _take(self) -> _Token:
        self.index += 1
        return self.tokens[self.index - 1]

    @contextlib.contextmanager
    def _deeper(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise self._fault(self._next.place, f"it is nested over {MAX_DEPTH} deep")
        yield
        self.depth -= 1

    def whole(self) -> Tree:
        tree = self._either()
        self._expect("")
        return tree

    def _expect(self, wanted: str) -> None:
        token = self._take()
        if token.text == wanted:
            return
        if token.kind in ("name", "number") or token.text in _CLOSERS:
            joined = f"{self.tokens[self.index - 2].text}*{token.text}"
            joined += "...)" * (token.text == "(")
            raise self._fault(token.place, f"a multiplication needs its sign: write {joined}")
        found = f"{token.text!r} is not expected"
        found += f": {PLAIN_NUMBERS}" if may_split_a_number(self.text, token.place) else ""
        raise self._fault(token.place, found if token.text else f"{wanted!r} is missing")

    def _chain(self, operators: tuple[str, ...], operand: Callable[[], Tree]) -> Tree:
        operands, joins = [operand()], []
        while self._next.text in operators:
            joins.append(self._take().text)
            operands.append(operand())
        first = operands[0]
        return Tree("chain", tuple(joins), tuple(operands), first.place) if joins else first

    def _either(self) -> Tree:
        return self._chain(("or",), lambda: self._chain(("and",), self._comparison))

    def _comparison(self) -> Tree:
        return self._chain(COMPARISONS, lambda: self._chain(("+", "-"), self._product))

    def _product(self) -> Tree:
        return self._chain(("*", "/", "%"), self._signed)

    def _signed(self) -> Tree:
        """A sign binds less tightly than a power: -x^2 is -(x^2)."""
        if self._next.text not in ("+", "-"):
            return self._power()
        sign = self._take()
        with self._deeper():
            operand = self._signed()
        if sign.text == "+":
            return operand
        if operand.kind == "number":
            return Tree("number", -float(str(operand.value)), (), sign.place)
        return Tree("call", "-", (operand,), sign.place)

    def _power(self) -> Tree:
        """Powers group from the right: a^b^c is a^(b^c)."""
        base = self._atom()
        if self._next.kind == "exponent":
            base = Tree("chain", ("^",), (base, self._number(self._take())), base.place)
        elif self._next.text == "^":
            self._take()
            with self._deeper():
                base = Tree("chain", ("^",), (base, self._signed()), base.place)
        return base

    def _number(self, token: _Token) -> Tree:
        if abs(value := float(token.text)) == float("inf"):
            raise self._fault(token.place, "the number is too large")
        return Tree("number", value, (), token.place)

    def _atom(self) -> Tree:
        token = self._take()
        if token.kind == "number":
            return self._number(token)
        if token.text in _CLOSERS:
            with self._deeper():
                inner = self._either()
            self._expect(_CLOSERS[token.text])
            return inner
        if token.kind != "name":
            found = f"{token.text!r} is not expected" if token.text else "the text ends too soon"
            raise self._fault(token.place, found)
        if self._next.text != "(":
            return Tree("name", token.text, (), token.place)
        arguments: list[Tree] = []
        marks: list[int] = []
        with self._deeper():
            while not arguments or self._next.text == ",":
                marks.append(self._take().place)
                arguments.append(self._either())
        self._expect(")")
        # Only a call with arguments to spare can hide a decimal comma: max(0,1 - x) cannot.
        if len(arguments) > _FEWEST_ARGUMENTS.get(token.text, 1):
            for comma in marks[1:]:
                if may_split_a_number(self.text, comma):
                    cause = f"this comma may be inside a number: {PLAIN_NUMBERS}"
                    raise self._fault(comma, f"{cause}, and put a space between arguments")
        return Tree("call", token.text, tuple(arguments), token.place)
