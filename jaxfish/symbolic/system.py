"""Pontryagin's conditions for a model in symbols."""

import collections
from typing import NamedTuple

import sympy
from jaxtyping import Array
from sympy import Expr

from jaxfish.symbolic.functions import If, Less
from jaxfish.symbolic.printing import OrderedSum
from jaxfish.symbolic.translate import Symbolic, as_number, fresh_symbol

# SymPy has no time limit, so larger expressions are neither tidied nor solved.
_MOST_TIDIED, _MOST_SOLVED = 120, 200


class OptimalitySystem(NamedTuple):
    """The conditions in current values. Each list has an entry for each state, or each control.

    Attributes:
        model, costates, discount, horizon: The symbols.
        hamiltonian: profit + costates . rates.
        costate_rates: discount * costate - dH/dstate.
        transversality: Each costate at the horizon.
        control_gradient: dH/dcontrol.
        is_linear: Whether each control's gradient is a switching function: H is linear in it, and
            it does not act in a pulse.
        roots: For each control, the candidates for a closed form of its best value.
        costate_jumps: Each costate just before a pulse, from those just after it.
        pulse_gradient: The slope in each control of the value of the state after a pulse.
    """

    model: Symbolic
    costates: list[Expr]
    discount: Expr
    horizon: Expr
    hamiltonian: Expr
    costate_rates: list[Expr]
    transversality: list[Expr]
    control_gradient: list[Expr]
    is_linear: list[bool]
    roots: list[list[Expr]]
    costate_jumps: list[Expr]
    pulse_gradient: list[Expr]


def tidy(expression: Expr) -> Expr:
    """The shortest of a few equal forms."""
    forms = [expression]
    if sympy.count_ops(expression) <= _MOST_TIDIED:
        expanded = sympy.expand_mul(expression)
        forms += [sympy.factor_terms(expression, clear=False), expanded]
        forms.append(sympy.factor_terms(expanded, clear=False))
    return min(forms, key=sympy.count_ops)


def _sum(*terms: Expr) -> Expr:
    """A sum that is printed in this order."""
    kept = [term for term in terms if term != 0]
    return OrderedSum(*kept) if kept else sympy.S.Zero


def optimality_system(
    model: Symbolic, taken: set[str], lower: Array, upper: Array
) -> OptimalitySystem:
    costates = [fresh_symbol(f"lambda_{state}", taken) for state in model.states]
    discount, horizon = fresh_symbol("discount", taken), fresh_symbol("T", taken)
    terminal_value = model.terminal_value.xreplace({model.time: horizon})

    def priced(expressions: list[Expr], symbol: Expr, sign: int = 1) -> list[Expr]:
        slopes = (tidy(each.diff(symbol)) for each in expressions)
        return [sign * costate * slope for costate, slope in zip(costates, slopes, strict=False)]

    def slope(symbol: Expr, sign: int) -> list[Expr]:
        own = sympy.Add.make_args(tidy(model.profit.diff(symbol)))
        ordered = sorted(own, key=lambda term: (term.could_extract_minus_sign(), str(term)))
        return [*(sign * term for term in ordered), *priced(model.rates, symbol, sign)]

    gradients = [_sum(*slope(control, 1)) for control in model.controls]
    pairs = [
        (g.replace(OrderedSum, sympy.Add), u)
        for g, u in zip(gradients, model.controls, strict=True)
    ]
    pulse_gradient = [_sum(*priced(model.pulse, u)) for u in model.controls if model.pulse]
    # The Hamiltonian alone does not settle a control that acts in the pulse as well.
    in_pulse = [u for u, gain in zip(model.controls, pulse_gradient, strict=False) if gain != 0]
    is_linear = [u not in gradient.free_symbols and u not in in_pulse for gradient, u in pairs]
    values = (costate * tidy(rate) for costate, rate in zip(costates, model.rates, strict=True))
    return OptimalitySystem(
        model=model,
        costates=costates,
        discount=discount,
        horizon=horizon,
        hamiltonian=_sum(tidy(model.profit), *values),
        costate_rates=[
            _sum(discount * costate, *slope(state, -1))
            for costate, state in zip(costates, model.states, strict=True)
        ],
        transversality=[tidy(terminal_value.diff(state)) for state in model.states],
        control_gradient=gradients,
        is_linear=is_linear,
        roots=[
            _roots(*pair, model.parameters, tuple(map(as_number, bounds)))
            if pair[1] not in in_pulse
            else []
            for pair, *bounds in zip(pairs, lower, upper, strict=True)
        ],
        costate_jumps=[_sum(*priced(model.pulse, x)) for x in model.states if model.pulse],
        pulse_gradient=pulse_gradient,
    )


def _roots(
    gradient: Expr, control: Expr, parameters: dict[Expr, float], bounds: tuple[Expr, ...]
) -> list[Expr]:
    """Formulas that may give the best value of a control. `CheckPoints` tests them.

    gradient = 0 is solved if it is a polynomial in the control, or has the control only once.
    """
    if control not in gradient.free_symbols or sympy.count_ops(gradient) > _MOST_SOLVED:
        return []
    curvature = gradient.diff(control)
    if control not in curvature.free_symbols:
        return [tidy(gradient.subs(control, 0)) / tidy(-curvature)] if curvature != 0 else []
    # Each part that is free of the control is replaced by one symbol, to keep SymPy's work small.
    coefficients: dict[Expr, Expr] = collections.defaultdict(lambda: sympy.S.Zero)
    for term in sympy.Add.make_args(sympy.expand_mul(gradient)):
        fixed, moving = sympy.powsimp(term).as_independent(control, as_Add=False)
        coefficients[moving] += fixed
    dummies: dict[Expr, Expr] = collections.defaultdict(sympy.Dummy)

    def masked(part: Expr) -> Expr:
        if part.has(control):
            return part.func(*map(masked, part.args)) if part.args else part
        # With a high power as a symbol, SymPy gives the real root and not every complex one.
        return part if part.is_Rational and max(abs(part.p), part.q) <= 2 else dummies[part]

    form: Expr = sum(masked(fixed) * masked(moving) for moving, fixed in coefficients.items())
    if form.count(control) > 1 and not form.is_polynomial(control):
        return []
    try:
        roots = sympy.solve(form, control, check=False, simplify=False)
    except NotImplementedError:
        return []
    roots = [
        tidy(root.xreplace({dummy: part for part, dummy in dummies.items()})) for root in roots
    ]
    if len(coefficients) != 2:
        return roots
    terms = [tidy(fixed) for fixed in coefficients.values()]
    return roots + [_where_it_exists(root, terms, parameters, bounds) for root in roots]


def _where_it_exists(
    root: Expr, terms: list[Expr], parameters: dict[Expr, float], bounds: tuple[Expr, ...]
) -> Expr:
    """The best control if the slope is a f(u) + b g(u) with f and g positive, as powers are.

    The slope has a zero only if a and b differ in sign, though the formula for it may have a value
    elsewhere too. Otherwise the slope keeps their sign, and the control goes to that bound.
    """
    (lower, upper), (a, b) = bounds, terms
    for steady, moving in ((a, b), (b, a)):
        if (value := sympy.S(steady.xreplace(parameters))).is_comparable:
            if value < 0:
                return If(Less(0, moving), root, lower)
            return If(Less(0, tidy(-moving)), root, upper)
    return If(Less(tidy(a * b), 0), root, If(Less(0, tidy(a + b)), upper, lower))
