"""Every public function documents its arguments and its result, with an example that runs."""

import doctest
import inspect
import re

import pytest

import jaxfish

PUBLIC = {name: getattr(jaxfish, name) for name in jaxfish.__all__}
FUNCTIONS = [name for name, thing in PUBLIC.items() if inspect.isfunction(thing)]
SLOW = {"advise", "continuation", "optimize_feedback", "optimize_robust", "save_rule", "load_rule"}
SLOW |= {"thresholds"}
HEAVY = {"advise", "fit"}
EXAMPLES = {name: (thing.__doc__ or "").partition(">>>")[2] for name, thing in PUBLIC.items()}
# An example that two docstrings share is run once.
DISTINCT = {text: name for name, text in EXAMPLES.items() if text}.values()


def case(name):
    marks = [pytest.mark.slow] * (name in SLOW) + [pytest.mark.heavy] * (name in HEAVY)
    return pytest.param(name, marks=marks)


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_the_docstring_has_each_argument_the_result_and_an_example(name):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    section = text.partition("\nArgs:\n")[2].partition("\n\n")[0]
    described = ", ".join(re.findall(r"^    (\w[\w, ]*):", section, re.M)).split(", ")
    assert sorted(described) == sorted(signature.parameters)
    assert "\nReturns:\n" in text or signature.return_annotation is None
    assert f"{name}(" in text.partition("\nExample:\n    >>> ")[2]


@pytest.mark.parametrize("name", [case(name) for name in DISTINCT])
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parser, report = doctest.DocTestParser(), []
    examples = parser.get_doctest(PUBLIC[name].__doc__, PUBLIC, name, None, None)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert runner.run(examples, out=report.append).failed == 0, "".join(report)
    assert any(example.want for example in examples.examples)
