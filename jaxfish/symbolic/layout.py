"""A derivation set out in sections, as plain text or as a LaTeX document."""

import re
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import sympy
from sympy import Expr

from jaxfish.models.equations import Equations
from jaxfish.models.problem import Problem, is_endless
from jaxfish.symbolic.printing import as_latex, as_text, escaped, latex_name
from jaxfish.symbolic.system import OptimalitySystem, tidy

# Each kind of left-hand side, as text and as LaTeX.
_FORMS = {
    "plain": ("{}", "{}"),
    "rate": ("{}'", r"\dot{{{}}}"),
    "final": ("{}(T)", "{}(T)"),
    "slope": ("dH/d{}", r"\frac{{\partial H}}{{\partial {}}}"),
    "optimal": ("{}*", "{{{}}}^{{*}}"),
    "after": ("{}(t+)", "{}(t^+)"),
    "before": ("{}(t-)", "{}(t^-)"),
    "pulse": ("jump in dH/d{}", r"\Delta \frac{{\partial H}}{{\partial {}}}"),
}
_PREAMBLE = r"""\documentclass[11pt]{article}
\usepackage{amsmath}
\usepackage[margin=2.5cm]{geometry}
% A numbered equation that breaks across lines by itself, between its terms if it can.
\newcommand{\eq}[1]{\par\addvspace{1.2ex}\refstepcounter{equation}{\leftskip=2em
  \rightskip=3em plus 1fil \parfillskip=-3em \hangindent=3em \lineskiplimit=3pt \lineskip=4pt
  \binoppenalty=700 \relpenalty=9000 \noindent$\displaystyle #1$\nobreak\hfill(\theequation)\par}%
  \addvspace{1.2ex}}
\setlength{\parindent}{0pt}
\begin{document}"""


class Equation(NamedTuple):
    """symbol = value, with the left side written in one of the `_FORMS`."""

    form: str
    symbol: Expr
    value: Expr


# A sentence is a tuple of its words and then a symbol for each {} in them.
Part = Equation | tuple
Section = tuple[str, list[Part]]


def sections(
    problem: Problem, system: OptimalitySystem, solved: list[Expr], notes: Sequence[str]
) -> list[Section]:
    model, own = system.model, problem.model

    def each(form: str, symbols: list[Expr], values: list[Expr]) -> list[Equation]:
        return [Equation(form, *pair) for pair in zip(symbols, values, strict=False)]

    pairs = zip(model.states + model.controls, own.states + own.controls, strict=True)
    legend = [(symbol, name.replace("{}", "")) for symbol, name in pairs if str(symbol) != name]
    span = "for ever" if is_endless(problem) else "up to the horizon"
    opening: list[Part] = [
        (
            f"Maximise the profit, discounted at the rate {{}}, {span}, subject to",
            system.discount,
        )
    ]
    opening += each("rate", model.states, [tidy(rate) for rate in model.rates])
    if legend:
        words = "; ".join(f"{{}} is {name}" for _, name in legend)
        opening.append((f"Here {words}.", *(symbol for symbol, _ in legend)))
    if not isinstance(own, Equations):
        opening.append(("Parameters that are zero are left out.",))
    hamiltonian: list[Part] = [
        ("In current values, with a costate, or shadow price, for each state:",),
        Equation("plain", sympy.Symbol("H"), system.hamiltonian),
    ]
    costates: list[Part] = [
        *each("rate", system.costates, system.costate_rates),
        ("At the horizon, the transversality conditions are",),
        *each("final", system.costates, system.transversality),
    ]
    if is_endless(problem):
        limit = "With no horizon, transversality is that each discounted costate times its state"
        costates[len(model.states) :] = [(f"{limit} tends to zero.",)]
    elif not any(system.transversality) and len(model.states) > 1:
        costates[len(model.states) :] = [
            ("By transversality, every costate is zero at the horizon.",)
        ]
    found = [
        ("The problem", opening),
        ("Hamiltonian", hamiltonian),
        ("Costate equations", costates),
    ]
    found.append(("Optimal controls", _controls(system, solved)))
    if model.pulse:
        pulses: list[Part] = [
            (f"After each period of {float(own.period):g}, the state jumps to",),
            *each("after", model.states, model.pulse),
            ("With the states before the pulse and the costates after it on the right,",),
            *each("before", system.costates, system.costate_jumps),
        ]
        if any(system.pulse_gradient):
            pulses.append(("The control of the interval just ended also gains through the pulse:",))
            pulses += each("pulse", model.controls, system.pulse_gradient)
        found.append(("Pulses", pulses))
    return [*found, ("", [(note,) for note in notes])]


def _controls(system: OptimalitySystem, solved: list[Expr]) -> list[Part]:
    controls, gradients = system.model.controls, system.control_gradient
    in_pulse = [u for u, gain in zip(controls, system.pulse_gradient, strict=False) if gain != 0]
    which = "Each control that does not act in the pulse" if in_pulse else "Each control"
    parts: list[Part] = [(f"{which} maximises the Hamiltonian within its bounds.",)]
    parts += [Equation("slope", *pair) for pair in zip(controls, gradients, strict=True)]
    kinds = list(zip(controls, system.is_linear, solved, strict=True))

    def about(chosen: list[Expr], words: str) -> list[Part]:
        return [(words.replace("{}", ", ".join(["{}"] * len(chosen))), *chosen)] if chosen else []

    parts += about(
        [control for control, is_linear, _ in kinds if is_linear],
        "The Hamiltonian is linear in {}, so there the slope is a switching function: the "
        "control is at its upper bound where that is positive, at its lower bound where it is "
        "negative, and singular where it stays at zero.",
    )
    if closed := [Equation("optimal", u, root) for u, _, root in kinds if root is not None]:
        parts += [
            ("The maximum is at this value, or at the nearer bound if it lies outside them:",),
            *closed,
        ]
    parts += about(
        in_pulse,
        "The pulse depends on {}. Over an interval that ends in a pulse, the discounted integral "
        "of this slope and the discounted jump below add up to zero, unless a bound holds.",
    )
    return parts + about(
        [u for u, is_linear, root in kinds if not is_linear and root is None and u not in in_pulse],
        "No closed form was found for {}: its maximum is where the slope is zero, or on a bound.",
    )


def _filled(words: str, symbols: list[str]) -> str:
    pieces = words.split("{}")
    return "".join(piece + symbol for piece, symbol in zip(pieces, [*symbols, ""], strict=True))


def as_summary(found: list[Section]) -> str:
    lines = []
    for title, parts in found:
        lines += ["", title] if title else [""]
        for part in parts:
            if isinstance(part, Equation):
                text = f"{_FORMS[part.form][0].format(part.symbol)} = {as_text(part.value)}"
                first, later = " " * 4, " " * 8
            else:
                text, first, later = _filled(part[0], [str(s) for s in part[1:]]), "", ""
            lines += textwrap.wrap(
                text, 100, initial_indent=first, subsequent_indent=later,
                break_long_words=False, break_on_hyphens=False,
            )  # fmt: skip
    return "\n".join(lines[1:])


def as_document(found: list[Section], system: OptimalitySystem) -> str:
    model = system.model
    used = {latex_name(str(s)) for s in (*model.parameters, *model.states, *model.controls)}
    names = {
        system.discount: next((s for s in (r"\delta", r"\rho") if s not in used), r"\delta^{*}")
    }
    lines = [_PREAMBLE]
    for title, parts in found:
        lines.append(rf"\subsection*{{{title}}}" if title else r"\par\medskip")
        for part in parts:
            if isinstance(part, Equation):
                symbol = as_latex(part.symbol, names)
                # A dot belongs over the letter, and not over its subscript as well.
                letter = re.match(r"\\?[A-Za-z]+(?=_)", symbol) if part.form == "rate" else None
                cut = letter.end() if letter else len(symbol)
                left = _FORMS[part.form][1].format(symbol[:cut]) + symbol[cut:]
                lines.append(rf"\eq{{{left} = {as_latex(part.value, names)}}}")
            else:
                words = "{}".join(
                    escaped(piece).replace("{}", "{ }") for piece in part[0].split("{}")
                )
                lines.append(_filled(words, [f"${as_latex(s, names)}$" for s in part[1:]]))
    return "\n".join([*lines, r"\end{document}", ""])
