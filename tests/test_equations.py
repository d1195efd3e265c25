"""Typed equations: the parser, the model, and the derivation."""

import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from own_model import Reserve

import jaxfish
from jaxfish import InputError
from jaxfish.models import Equations
from jaxfish.models.contract import known_catch
from jaxfish.models.expressions import check, evaluate
from jaxfish.models.syntax import parse

EXAMPLES = Path(__file__).parents[1] / "examples"
PAPERS = ["lake-albert-effort", *(f"lake-victoria-{n}" for n in ("tax", "pollution", "two-prey"))]
VALUES = {"x": 1.3, "y": 0.7, "lambda": 2.1, "\u03b2": 0.4}


def value_of(text, values=VALUES):
    expression = parse("test", text)
    check(expression, values)
    return float(evaluate(expression.tree, values))


def problem_of(rate="r*x*(1 - x/K) - u*x", profit="u*x - u^2", **others):
    others = {"parameters": {"r": 1, "K": 2}, "controls": ["u"], "rates": {"x": rate}} | others
    return jaxfish.Problem(Equations(profit=profit, **others), initial=1, horizon=5, intervals=10)


# For each operator: its spellings, how tightly it binds, and its meaning.
OPERATORS = [
    (["+"], 1, np.add),
    (["-", "\u2212"], 1, np.subtract),
    (["*", "\u00d7", "\u00b7"], 2, np.multiply),
    (["/", "\u00f7"], 2, np.divide),
    (["%"], 2, lambda a, b: a - b * np.floor(a / b)),
    (["^", "**"], 4, np.power),
]
CALLS = [("min", 2, np.min), ("max", 3, np.max), ("abs", 1, np.abs), ("sin", 1, np.sin)]
CALLS.append(("if", 3, lambda values: values[1] if values[0] else values[2]))
PLAIN_ATOMS = {"x": 1.3, "y": 0.7, "pi": np.pi, "2": 2, "2.": 2, "0.5": 0.5, "3.0e-1": 0.3}
PLAIN_ATOMS |= {"0": 0, "250": 250, "x\u00b2": 1.3**2}
LOCAL_ATOMS = {"90%": 0.9, "5 %": 0.05, "2.5%": 0.025, "0,5": 0.5, "12,75": 12.75, "0\u00b75": 0.5}
LOCAL_ATOMS |= {"1\u00b725": 1.25, "1,000": 1000, "2,500.5": 2500.5, "1 000": 1000, "1'000": 1000}


class Written(NamedTuple):
    text: str
    value: float
    binding: int = 5


def random_expression(rng, depth, atoms, gaps):
    """Text with no more brackets than it needs, and its value, which owes nothing to a parser."""

    def pick(options):
        return options[rng.integers(len(options))]

    def part(binding=0):
        inner = random_expression(rng, rng.integers(depth), atoms, gaps)
        return inner if inner.binding >= binding else Written(f"({inner.text})", inner.value)

    if depth == 0:
        text = pick(list(atoms))
        return Written(text, np.float64(atoms[text]), 4 if "\u00b2" in text else 5)
    if (kind := rng.random()) < 0.1:
        inner = part(3)
        return Written(f"-{inner.text}", -inner.value, 3)
    if kind < 0.4:
        name, count, meaning = pick(CALLS)
        parts = [part() for _ in range(count)]
        text = f",{pick(gaps)}".join(each.text for each in parts)
        return Written(f"{name}({text})", np.ravel(meaning([each.value for each in parts]))[0])
    spellings, binding, meaning = pick(OPERATORS)
    left, right = (part(5), part(3)) if binding == 4 else (part(binding), part(binding + 1))
    text = pick(gaps).join([left.text, pick(spellings), right.text])
    return Written(text, meaning(left.value, right.value), binding)


def by_python(text, values):
    """Python has the same precedence, and NumPy the same functions."""
    names = {
        "min": np.minimum,
        "max": lambda *a: np.max(a),
        "pi": np.float64(np.pi),
        "if_": np.where,
    }
    names |= {name: np.float64(value) for name, value in values.items()}
    text = re.sub(r"(?<![\w.])(\d+\.?\d*(?:e-?\d+)?)", r"float64(\1)", text.replace("^", "**"))
    with np.errstate(all="ignore"):
        return float(eval(text.replace("if(", "if_("), vars(np).copy(), names))


@pytest.mark.parametrize(
    ("atoms", "gaps", "least_read"),
    [(PLAIN_ATOMS, [" "], 0.9), (PLAIN_ATOMS | LOCAL_ATOMS, ["", " "], 0.1)],
    ids=["plain", "as people type"],
)
def test_random_expressions_are_read_as_meant_or_refused(atoms, gaps, least_read):
    rng, read = np.random.default_rng(0), []
    for _ in range(600):
        with np.errstate(all="ignore"):
            text, meant, _ = random_expression(rng, rng.integers(1, 5), atoms, gaps)
        try:
            found = value_of(text)
        except InputError as error:
            assert re.search("per cent|decimal point", str(error)), text
            read.append(False)
            continue
        read.append(True)
        if np.isfinite(meant):
            assert_allclose(found, meant, rtol=1e-7, atol=1e-9, err_msg=text)
    assert np.mean(read) > least_read


def test_precedence_is_that_of_python():
    for text in ["-x^2", "x^y^2", "2^-x^2", "x/y/2", "x - y - 2", "-x^-y*2", "where(x < y, x, y)"]:
        assert_allclose(value_of(text), by_python(text, VALUES), rtol=1e-12, err_msg=text)


@pytest.mark.parametrize(
    ("pasted", "meant"),
    [
        ("1 \u2212 x\u00b7y \u00d7 2", "1 - x*y*2"),
        ("\u2212x\u00b2 + y\u207b\u00b9", "-x^2 + 1/y"),
        ("\U0001d465.*[1\u2013y]./{2}.^2", "x*(1 - y)/4"),
        ("\u03b2*lambda*\u03c0", "0.4*2.1*pi"),
        ("if(0.5 \u2264 y < x and x != 1, mod(7, 3), 0) + 7 % 4", "4"),
        ("x % 1 + x%1 + 7%4 + x % -1 + 2 % x", "0.3 + 0.3 + 3 - 0.7 + 0.7"),
        ("min(2, 1, x) + max(0,1 - x) + if(x>1,0,5) + min(x,y,2) + max(0,0.5,y)", "1 + 0.7 + 0.7"),
        ("2\u00b710^3 + 1.5\u00b72 + 2\u00b70.5 + x\u00b72", "2000 + 3 + 1 + 2.6"),
    ],
)
def test_pasted_text_is_read_as_meant(pasted, meant):
    assert_allclose(value_of(pasted), value_of(meant), rtol=1e-14)


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        ("2x", 'write 2*x, at character 2 of "2 -->x"'),
        ("r(1 - x)", "write r*(...)"),
        ("(1 - x)(r)", "write )*(...)"),
        ("rx", "did you mean r*x?"),
        ("r*x/k", "unknown name 'k'; did you mean 'K'?"),
        ("exq(x)", "did you mean 'exp'?"),
        ("exp(x, r)", "exp takes 1, not 2"),
        ("r*(1 - x", "')' is missing"),
        ("x = r", "write == to compare"),
        ("__import__('os').system('true')", "has no meaning here"),
        ("x.real", "'.' has no meaning here"),
        ("(" * 200 + "x" + ")" * 200, "nested over 40 deep"),
        ("x+" * 6000 + "x", "over 10,000 characters"),
        ("1e999", "too large"),
        ("x*90% - 1", "not read as per cent"),
        ("x*r% + 1", "not read as per cent"),
        ("10% x", "not read as per cent"),
        ("min(0,5, x)", "this comma may be inside a number"),
        ("max(x, 1,000)", "no separators"),
        ("0,5*x", "with a decimal point"),
        ("0\u00b75*x", "may be a decimal point"),
        ("e^x", "write exp(...)"),
    ],
)
def test_an_error_points_at_the_place(rate, words):
    with pytest.raises(InputError) as error:
        problem_of(rate)
    assert "the rate of x" in str(error.value) and words in str(error.value)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"controls": ["r"]}, "r is both a control and a parameter"),
        ({"define": {"a": "b", "b": "x"}}, "b must be defined above"),
        ({"define": {"a": "u*x"}, "terminal_value": "a"}, "cannot depend on the control"),
        ({"noise": {"X": "x"}}, "did you mean 'x'"),
        ({"parameters": {"r": [1, 2], "K": 1}}, "r needs 1 value"),
        ({"rates": {"my fish": "1"}}, "cannot be a name"),
        ({"parameters": {"r": 1, "K": 2, "\u03c6": 1, "\u03d5": 2}}, "two spellings of one name"),
    ],
)
def test_names_mean_one_thing(changes, words):
    with pytest.raises(InputError, match=words):
        problem_of(**changes)


def test_fuzzed_text_is_parsed_or_refused():
    pieces = [
        *"xy12.eE+-*/^%(),[]{}<>=!&|'\"\\:;_ \n\0\u00b2\u207b\u2212\u00bd\u2460\u0663\ufdfa",
        "if(",
        "exp",
    ]
    pieces += ["lambda", "and", "9^9^9", "__class__", "min(", "1e400"]
    rng, parsed = np.random.default_rng(0), 0
    for _ in range(30_000):
        try:
            value_of("".join(pieces[i] for i in rng.integers(len(pieces), size=rng.integers(9))))
            parsed += 1
        except InputError as error:
            assert "\n" not in str(error)
    assert parsed > 200
    assert np.isfinite(value_of("+".join("x" * 4000)) + value_of("-(" * 19 + "x" + ")" * 19))


def test_the_users_names_win(cli, tmp_path):
    (tmp_path / "own.toml").write_text(
        'format = 1\n[model]\nkind = "equations"\ncontrols = ["E"]\nprofit = "pi*E*N"\n'
        '[model.rates]\nN = "(lambda - \u03b2 - E)*N*T"\n'
        "[parameters]\nlambda = 1\n\u03b2 = 0.5\nT = 1\n"
        "pi = 3\n[problem]\ninitial = { N = 1 }\nhorizon = 2\n",
        encoding="utf-8",
    )
    changes = [x for text in ("T=2", "N=5", "E=0.25", "\u03b2=0.25") for x in ("--set", text)]
    path = cli("simulate", tmp_path / "own.toml", *changes, "--json").json
    assert_allclose([path["state"][-1][0], path["objective"]], [5 * np.e**2, 3.75 * (np.e**2 - 1)])
    scenario = jaxfish.load_scenario(tmp_path / "own.toml")
    jaxfish.save_scenario(scenario, tmp_path / "again.toml")
    assert jaxfish.load_scenario(tmp_path / "again.toml").problem.model == scenario.problem.model


@pytest.mark.parametrize("name", ["floor", "discount", "control", "intervals", "horizon"])
def test_a_parameter_may_share_the_name_of_a_setting(name):
    problem = problem_of("-u*x", f"{name}*x", parameters={name: 1})
    with pytest.raises(InputError, match=f"write model.{name} or problem.{name}"):
        problem.set(**{name: 2})
    changed = problem.set(**{f"model.{name}": 2, "problem.horizon": 3})
    assert changed.model.parameters[name] == 2 and changed.horizon == 3
    if name == "control":
        assert_allclose(jaxfish.simulate(changed, control=1).objective, 2 * (1 - np.exp(-3)))


def test_no_other_name_of_a_parameter_decides_anything():
    model = problem_of(
        "-x_catch*u*x*area*\u03c6", parameters={"x_catch": 3, "area": 1, "\u03c6": 1}
    ).model
    assert model.catch(0.0, jnp.array([2.0]), jnp.ones(1)) == 6
    assert jaxfish.Problem(model, initial=1, horizon=1).set(**{"\u03d5": 2}).get("\u03c6") == 2
    with pytest.raises(InputError, match=r"zones\.area"):
        jaxfish.Problem(jaxfish.models.Zones(model, 2), initial=1, horizon=1).set(area=2)


def test_a_parameter_that_nothing_uses_is_pointed_out(cli, refused, tmp_path):
    def file(parameters, problem=""):
        (tmp_path / "own.toml").write_text(
            'format = 1\n[model]\nkind = "equations"\ncontrols = ["u"]\nprofit = "u*x"\n'
            f'rates = {{ x = "-u*x" }}\n[parameters]\n{parameters}\n'
            f"[problem]\ninitial = 1\nhorizon = 2\n{problem}\n"
        )
        return tmp_path / "own.toml"

    assert "move it under [problem]" in refused("simulate", file("discount = 0.05"))
    run = cli("simulate", file("discount = 0.05\nspare = 1", "discount = 0.05"), "--discount", 0.1)
    assert run.status == 0 and "It does not set the problem's discount" in run.err
    assert "no equation uses the parameter spare" in run.out
    assert "Warning" not in cli("simulate", file("cap = 1", 'constraints = ["u <= cap"]')).err
    assert "write exp" in problem_of("e^(-x)", parameters={"e": 0.1})._cautions()[0]


def test_a_branch_not_taken_leaves_the_gradient_alone():
    model = problem_of("if(x > 2, sqrt(x - 2), x^2)").model
    assert jax.grad(lambda x: model.dynamics(0.0, x, x)[0])(jnp.ones(1)) == 2


@pytest.mark.parametrize("name", PAPERS)
def test_the_papers_as_text_are_the_built_in_problems(name):
    typed, built = (jaxfish.load_scenario(s).problem for s in (EXAMPLES / f"{name}.toml", name))
    for setting in ("initial", "horizon", "intervals", "discount", "lower", "upper"):
        assert_allclose(getattr(typed, setting), getattr(built, setting), err_msg=setting)
    rng = np.random.default_rng(0)
    for _ in range(5):
        state, control = (x * rng.uniform(0.1, 2, x.size) for x in (built.initial, built.upper))
        for method in ("dynamics", "profit", "catch"):
            ours, theirs = (getattr(p.model, method)(0.3, state, control) for p in (typed, built))
            kept = np.asarray(known_catch(typed.model)) if method == "catch" else ...
            assert_allclose(ours[kept], theirs[kept], rtol=1e-9, err_msg=method)
        assert_allclose(typed.model.terminal_value(state), built.model.terminal_value(state))


def test_the_template_runs_and_is_never_overwritten(cli, refused, tmp_path):
    assert cli("new", tmp_path / "mine.toml").status == 0
    assert "exists already" in refused("new", tmp_path / "mine.toml")
    assert cli("optimize", tmp_path / "mine.toml", "--out", tmp_path).status == 0
    assert (tmp_path / "solution.png").exists()
    found = cli("derive", tmp_path / "mine.toml", "--json").json
    at = {
        "x": 0.6,
        "E": 0.3,
        "lambda_x": 0.9,
        "discount": 0.05,
        "r": 1.1,
        "K": 1.2,
        "q": 0.7,
        "p": 2,
        "c": 0.4,
    }
    by_hand = {
        found["hamiltonian"]: "p*q*E*x - c*E - E^2/2 + lambda_x*(r*x*(1 - x/K) - q*E*x)",
        found["costate_rates"]["x"]: "discount*lambda_x - p*q*E - lambda_x*(r - 2*r*x/K - q*E)",
        found["control_gradient"]["E"]: "p*q*x - c - E - lambda_x*q*x",
        found["optimal_controls"]["E"]: "(p - lambda_x)*q*x - c",
    }
    for ours, theirs in by_hand.items():
        assert_allclose(by_python(ours, at), by_python(theirs, at), rtol=1e-13)


@pytest.mark.parametrize(
    ("profit", "best"),
    [
        ("sqrt(u)", "1/(2*lambda_x)^2"),
        ("log(u)", "1/lambda_x"),
        ("u^(1 - g)/(1 - g)", "lambda_x^(-1/g)"),
        ("-exp(-g*u)", "-log(lambda_x/g)/g"),
        ("u^2", None),
        ("sin(u) + log(u)", None),
    ],
)
def test_closed_forms_are_maxima(profit, best):
    found = jaxfish.derive(
        problem_of("x - u", profit, parameters={"g": 0.3}, terminal_value="log(x)")
    )
    at = {"g": 0.3, "lambda_x": 0.2, "x": 1}
    assert found.transversality == {"x": "1/x"} and not found.switching_functions
    if best is None:
        assert not found.optimal_controls and "No closed form" in repr(found)
    else:
        assert_allclose(by_python(found.optimal_controls["u"], at), by_python(best, at))


def test_a_closed_form_holds_on_both_sides_of_the_price():
    problem = jaxfish.load_scenario(Path(__file__).parent / "scenarios/cobb-douglas.toml").problem
    for money in (1, 1e6):
        found = jaxfish.derive(problem.set(p=money, c=0.1 * money, upper=1e9))
        for price, effort in ((0.8, 0.25), (1.2, 0)):
            at = found.parameters | {"x": 0.5, "lambda_x": price * money}
            assert_allclose(by_python(found.optimal_controls["E"], at), effort)


def test_a_local_maximum_is_no_closed_form():
    """The slope falls through zero at u = 1 - sqrt(lambda + 1), but far higher u pays more."""
    problem = problem_of("-u", "u^3/3 - u^2", parameters={}).set(upper=50)
    assert not jaxfish.derive(problem).optimal_controls


@pytest.mark.parametrize(
    "function",
    [
        jnp.cbrt,
        lambda x: jax.lax.rem(x, 0.7),
        lambda x: x % 0.7,
        lambda x: x * (3 * x).astype(int),
        lambda x: x * jax.lax.div((9 * x).astype(int), 2),
        jax.checkpoint(jnp.sin),
    ],
    ids=["cbrt", "rem", "mod", "cast", "integer division", "checkpoint"],
)
def test_operations_are_written_rightly_for_negative_numbers(function):
    class Signed(jaxfish.Model):
        states = signed = ("x",)
        controls = ("u",)

        def dynamics(self, t, state, control):
            return function(state)

        def profit(self, t, state, control):
            return control[0]

    text = jaxfish.derive(jaxfish.Problem(Signed(), initial=1, horizon=1)).hamiltonian
    for x in (-1.25, 1.25):
        assert_allclose(value_of(text, {"x": x, "u": 0, "lambda_x": 1}), function(jnp.array(x)))


def test_transversality_takes_a_season_at_the_horizon():
    model = problem_of(parameters={"r": 1, "K": 2, "w": 2}, terminal_value="w*x").model
    seasonal = jaxfish.models.Seasonal(model, w={"amplitude": 0.5, "period": 1})
    found = jaxfish.derive(jaxfish.Problem(seasonal, initial=1, horizon=2.25))
    assert_allclose(value_of(found.transversality["x"], found.parameters), 3)


@pytest.mark.parametrize("name", [*PAPERS, "clark", "lotka-volterra-fishing", "lake-albert-zones"])
def test_every_built_in_scenario_is_derived(name):
    found = jaxfish.derive(jaxfish.load_scenario(name).problem)
    assert found.error < 1e-11 and "if(" not in found.hamiltonian
    assert (
        bool(found.optimal_controls)
        == name.startswith("lake-albert")
        != bool(found.switching_functions)
    )


def test_kinks_seasons_and_python_models_are_derived():
    rate = "if(mod(t, 1) < 0.5, max(x, 0.8), abs(1 - x))*sin(2*pi*t) - min(u, x)"
    assert "pi" in jaxfish.derive(problem_of(rate)).hamiltonian
    assert jaxfish.derive(jaxfish.Problem(Reserve(), initial=[20, 40], horizon=20)).error < 1e-11


@pytest.mark.parametrize(
    ("function", "words"),
    [(jnp.sort, "the operation 'sort'"), (jax.lax.stop_gradient, "disagrees with automatic")],
)
def test_what_cannot_be_derived_is_named(function, words):
    class Odd(Reserve):
        def dynamics(self, t, state, control):
            return function(state)

    with pytest.raises(InputError, match=words):
        jaxfish.derive(jaxfish.Problem(Odd(), initial=[20, 40], horizon=20))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_within_its_margins_and_names_stay_text(tmp_path):
    class Hostile(Reserve):
        states = (r"100% \input{x} {}", "s\u00e9 #_^ \u9b5a")

    problems = [jaxfish.load_scenario(name).problem for name in PAPERS[1:]]
    problems.append(jaxfish.Problem(Hostile(), initial=[20, 40], horizon=20))
    problems.append(problem_of("\u03b2_max*x - u", parameters={"\u03b2_max": 1}))
    for problem in problems:
        (tmp_path / "page.tex").write_text(jaxfish.derive(problem).latex, encoding="ascii")
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "page.tex"]
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert run.returncode == 0 and "Overfull" not in run.stdout, run.stdout[-800:]
