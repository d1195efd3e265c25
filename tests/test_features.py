"""Every verb by every feature. Run this file to print the table for docs/features.md."""

import dataclasses
import inspect
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfish
from jaxfish import Uniform, models
from jaxfish.models.contract import Wrapper
from jaxfish.models.features import FEATURES, HONOURED, LEFT_OUT, REFUSED, TREATMENTS

# What every problem and every model has, and so no verb can leave out.
BASIC = {"model", "initial", "intervals", "discount", "_formulas"}
BASIC |= {
    "states",
    "dynamics",
    "catch",
    "units",
    "signed",
    "stocks",
    "control_symbol",
    "bound_names",
}
VARY = {"c": Uniform(0.9, 1.1)}
DATA = {"time": np.arange(7) / 2, "x, zone 1": [5, 4.7, 4.6, 4.2, 4.3, 4, 4.1]}
QUIET = {"progress": False}
VERBS = {
    "simulate": lambda p: jaxfish.simulate(p, substeps=4),
    "ensemble": lambda p: jaxfish.ensemble(p, VARY, size=8, substeps=4, **QUIET),
    "sensitivity": lambda p: jaxfish.sensitivity(p, VARY, size=4, substeps=4, **QUIET),
    "optimize": lambda p: jaxfish.optimize(p, **QUIET),
    "thresholds": lambda p: jaxfish.thresholds(p, "x1", 5, 6, samples=2),
    "compare": lambda p: jaxfish.compare(p, "newton", explore=False, **QUIET),
    "reserves": lambda p: jaxfish.reserves(p, explore=False, **QUIET),
    "optimize_robust": lambda p: jaxfish.optimize_robust(p, VARY, size=16, risk=0.3, **QUIET),
    "optimize_feedback": lambda p: jaxfish.optimize_feedback(
        p, rules="constant", steps=40, paths=500, risk=0.3, substeps=2, **QUIET
    ),
    "derive": jaxfish.derive,
    "steady_state": jaxfish.steady_state,
    "reference_points": jaxfish.reference_points,
    "equilibria": jaxfish.equilibria,
    "basins": lambda p: jaxfish.basins(p, {"x1": (1, 9)}, size=8),
    "continuation": lambda p: jaxfish.continuation(p, "r", 0.6, 1, samples=2),
    "fit": lambda p: jaxfish.fit(DATA, p, estimate=["r"], starts=2),
}
ANSWERS = {
    "simulate": lambda path: [path.objective, "below its floor" in path.message],
    "ensemble": lambda found: [found.outputs["objective"].mean(), found.risk["any"]],
    "sensitivity": lambda study: ANSWERS["ensemble"](study.members),
    "compare": lambda found: found.methods[0].solution.objective,
    "reserves": lambda found: found.profit,
    # Its profit is judged apart, so only the policy shows what the tuning took into account.
    "optimize_robust": lambda found: np.round(found.control, 3),
    "derive": lambda found: [
        hash(str([found.hamiltonian, found.transversality, found.costate_jumps])) % 997
    ],
    "steady_state": lambda found: found.profit,
    "reference_points": lambda found: found.mey.profit,
    "equilibria": lambda found: np.nanmax(found.state),
    "thresholds": lambda found: found.value,
    "basins": lambda found: found.attractors[0].state,
    "continuation": lambda found: max(branch.state.max() for branch in found.branches),
    "fit": lambda found: found.nll,
}
# For each feature: what a message calls it, and values that give it a strong effect.
STRONG = {
    "noise": ("noise", {"s": 0.3}),
    "pulses": ("pulses", {"g": 0.2}),
    "seasons": ("changes with time", {"r_amplitude": 0.5}),
    "series": ("follows a series", {"m_series": [0, 0.2]}),
    "zones": ("zones", {"movement": 0}),
    "floors": ("the floor", {"floor": 4.8}),
    "final floors": ("the final floor", {"final_floor": 5.5}),
    "path constraints": ("u1 <= most", {"most": 0.05}),
    "totals, ends and changes": ("total(u1) <= quota", {"quota": 0.1}),
    "terminal value": ("terminal value", {"w": 0}),
    "a schedule": ("each interval", {"control": [[0.1, 0.1], [0.9, 0.9], [0.3, 0.3]]}),
    "no control": ("no control", {}),
    "no profit": ("no profit", {}),
    "no end": ("infinite horizon", {}),
    "no bound": ("no bound", {}),
}


def problem_with(features):
    """A stock in two zones with these features, each too weak to matter."""
    has_control = "no control" not in features
    text = {
        "rates": {"x": "r*x*(1 - x/K) - m*x" + " - u*x" * has_control},
        "controls": ["u"] * has_control,
    }
    if "no profit" not in features:
        text |= {"profit": "2*u*x - c*u^2" if has_control else "c*x", "terminal_value": "w*x"}
    if "pulses" in features:
        text |= {"pulse": {"x": "x*(1 + g)"}, "period": 1}
    parameters = {"r": 0.8, "K": 10, "c": 1, "w": 0.5, "g": 0, "s": 0, "m": 0}
    model = models.Equations(**text, noise={"x": "s*x"}, parameters=parameters)
    model = models.Zones(model, 2, movement=0.2, values={"K": [8, 12]})
    model = models.Seasonal(model, r={"amplitude": 0, "period": 2})
    if "series" in features:
        model = models.Forced(model, m={"times": [0, 1.3], "values": [0, 0]})
    forms = [STRONG[name][0] for name in features if "<=" in STRONG[name][0]]
    return jaxfish.Problem(
        model, initial=[5, 7], horizon=np.inf if "no end" in features else 3, intervals=3,
        upper=np.inf if "no bound" in features else 1, discount=0.1, floor=0.1,
        final_floor=0.1 if "final floors" in features else None,
        control=np.full((3, 2) if "a schedule" in features else 2 * has_control, 0.5),
        constraints=forms, limits={"most": 5, "quota": 9},
    )  # fmt: skip


def cells(treatment):
    return [
        (verb, name) for verb, row in TREATMENTS.items() for name in row if row[name] == treatment
    ]


def test_every_verb_has_a_row():
    functions = {name: getattr(jaxfish, name) for name in jaxfish.__all__}
    takes_a_problem = {
        name
        for name, function in functions.items()
        if inspect.isfunction(function)
        and any(
            "Problem" in str(each.annotation)
            for each in inspect.signature(function).parameters.values()
        )
    }
    assert takes_a_problem - {"save_scenario"} == set(TREATMENTS) == set(VERBS)


def test_every_setting_member_and_wrapper_has_a_column():
    settings = {field.name for field in dataclasses.fields(jaxfish.Problem)} - {"_is_endless"}
    members = {name for name in vars(jaxfish.Model) if not name.startswith("_")}
    kinds = (getattr(models, name) for name in models.__all__)
    wrappers = {
        kind.__name__ for kind in kinds if inspect.isclass(kind) and issubclass(kind, Wrapper)
    }
    sources = {source for feature in FEATURES.values() for source in feature.sources}
    assert (settings | members | wrappers) - BASIC == sources
    assert set(STRONG) == set(FEATURES)


@pytest.mark.parametrize(
    ("verb", "feature"),
    [
        pytest.param(*cell, marks=[pytest.mark.slow] * ("seasons" in cell))
        for cell in cells(REFUSED)
    ],
)
def test_a_refused_feature_is_named(verb, feature):
    name, values = STRONG[feature]
    with pytest.raises(jaxfish.InputError) as refusal:
        VERBS[verb](problem_with([feature]).set(**values))
    assert "cannot take" in str(refusal.value) and name in str(refusal.value)


@pytest.mark.parametrize(
    "verb",
    [
        pytest.param(verb, marks=[pytest.mark.slow] * (verb not in ("simulate", "ensemble")))
        for verb in VERBS
    ],
)
def test_a_feature_changes_the_answer_or_is_named_as_left_out(verb):
    taken = [name for name in FEATURES if TREATMENTS[verb][name] != REFUSED and STRONG[name][1]]
    if verb in ("steady_state", "reference_points"):
        taken.remove("pulses")  # Their maps take minutes here. test_pulses has them in closed form.
    problem, answer = problem_with(taken), ANSWERS.get(verb, lambda found: found.objective)
    weak = VERBS[verb](problem)
    left_out = " ".join(
        part for part in str(weak).replace("\n", " ").split(". ") if "left out" in part.lower()
    )
    for feature in taken:
        name, values = STRONG[feature]
        strong = answer(VERBS[verb](problem.set(**values)))
        assert np.isfinite(strong).all(), feature
        has_changed = not np.allclose(strong, answer(weak), rtol=1e-5)
        assert has_changed == (TREATMENTS[verb][feature] == HONOURED), feature
        assert (name in left_out) == (TREATMENTS[verb][feature] == LEFT_OUT), feature


@pytest.mark.parametrize(
    "verb",
    [
        pytest.param(verb, marks=[pytest.mark.slow] * (verb != "ensemble"))
        for verb, feature in cells(HONOURED)
        if feature == "no control"
    ],
)
def test_a_model_with_no_control_and_no_profit_is_taken(verb):
    assert TREATMENTS[verb]["no profit"] == HONOURED
    assert np.all(VERBS[verb](problem_with(["no control", "no profit"])).ok)


def test_an_ensemble_refuses_what_its_verb_does():
    with pytest.raises(jaxfish.InputError, match="optimize cannot take a model with no profit"):
        jaxfish.ensemble(problem_with(["no profit"]), VARY, "optimize")


def test_a_result_is_returned_from_jit_whatever_its_model_holds():
    class Learned(jaxfish.Model):
        net: eqx.nn.MLP
        label: str = "a plain string"
        states = ("fish",)

        def dynamics(self, t, state, control):
            return state * (1 - state + 0.1 * self.net(state))

    model = Learned(eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(0)))
    problem = jaxfish.Problem(model, initial=0.5, horizon=2, intervals=2)
    path = jax.jit(lambda x: jaxfish.simulate(problem.set(initial=x), substeps=4))(0.4)
    assert path.ok and "Simulated" in str(path)
    assert (path.problem.initial, path.problem.model.label) == (0.4, "a plain string")


def table():
    lines = [["", *FEATURES], ["---"] * (1 + len(FEATURES))]
    lines += [[f"`{verb}`", *row.values()] for verb, row in TREATMENTS.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def test_the_manual_has_this_table():
    assert table() in (Path(__file__).parents[1] / "docs/features.md").read_text()


if __name__ == "__main__":
    print(table())
