"""The options that commands share, and reading their values."""

import contextlib
import dataclasses
import functools
import importlib.util
import re
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

import jaxfish
from jaxfish.core.errors import InputError, unknown

Command = Callable[..., Any]
METHODS = ("fbs", "direct", "newton")
_OVERRIDES = {
    "initial": ("VALUES", "The starting state."),
    "horizon": ("T", "The final time, or inf for none."),
    "intervals": ("N", "The number of control intervals."),
    "discount": ("RATE", "The continuous discount rate, per unit time."),
    "floor": ("VALUES", "The least that each stock may be."),
    "final_floor": ("VALUES", "The least that each stock may be at the horizon."),
}


def stacked(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Several click decorators as one, in reading order."""
    return lambda command: functools.reduce(lambda f, wrap: wrap(f), reversed(decorators), command)


integrator_option = click.option(
    "--integrator", metavar="NAME",
    help="A Diffrax solver, such as tsit5, or kvaerno5 for a stiff model.",
)  # fmt: skip
solver_options = stacked(
    click.option("--starts", type=int, default=1, help="Starts to try; the best result is kept."),
    click.option("--seed", type=int, default=0, help="For the starts after the first."),
    click.option(
        "--explore/--no-explore",
        default=None,
        help="Also start closed, at full effort and by rebuilding first. Default: yes.",
    ),
    click.option("--keep-start", is_flag=True, help="Never replace --start, however bad it is."),
    click.option(
        "--relative-change", type=float, metavar="SHARE",
        help="Also stop the textbook sweep once its iterates change by less, such as 0.001.",
    ),
    click.option("--tolerance", type=float, help="The residual that counts as converged."),
    click.option("--max-iterations", type=int, help="Default: 500 for newton, else 20,000."),
    click.option("--substeps", type=int, help="Steps in each interval. Default: as needed."),
    integrator_option,
)  # fmt: skip


def numbers(name: str, text: str) -> Any:
    """One number, or a list of them from "1,2,3"."""
    try:
        values = [float(part) for part in text.strip().strip("[]").split(",")]
    except ValueError:
        raise InputError(f"{name} must be a number, or numbers like 1,2,3, not {text!r}") from None
    return values[0] if len(values) == 1 else values


def assignments(
    flag: str, items: Iterable[str], form: str = "VALUE", may_repeat: bool = True
) -> dict[str, str]:
    """The text given for each name by a repeated `flag NAME=...`."""
    found = {}
    for item in items:
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals and value):
            raise InputError(f"{flag} needs NAME={form}, not {item!r}")
        if name in found and not may_repeat:
            raise InputError(f"{flag} is given twice for {name}")
        found[name] = value
    return found


def ranges(flag: str, items: Iterable[str]) -> dict[str, tuple[float, float]]:
    """The two numbers given for each name by a repeated `flag NAME=LOW,HIGH`."""
    found = {}
    for name, text in assignments(flag, items, "LOW,HIGH").items():
        ends = numbers(f"the range of {name}", text)
        if not isinstance(ends, list) or len(ends) != 2:
            raise InputError(f"{flag} needs NAME=LOW,HIGH, not {f'{name}={text}'!r}")
        found[name] = ends[0], ends[1]
    return found


def names(text: str) -> list[str]:
    """The names in "r1,K,A[1,2]"."""
    return [name.strip() for name in re.split(r",(?![^\[]*\])", text) if name.strip()]


def open_scenario(
    source: str, python: str | None = None, added: Iterable[str] = (), /, **changes: Any
) -> "jaxfish.Scenario":
    """A scenario with the command line's changes made to its problem."""
    scenario = jaxfish.load_scenario(source, model=None if python is None else _user_model(python))
    if added:
        changes["problem.constraints"] = [*scenario.problem.constraints, *added]
    problem = scenario.problem.set(**changes)
    for caution in problem._cautions():
        click.echo(caution, err=True)
    return dataclasses.replace(scenario, problem=problem)


def scenario_options(command: Command, default: str | None = None) -> Command:
    """Take SCENARIO and its overrides, start JAX, and pass the command a loaded `scenario`."""

    @stacked(
        click.argument("source", metavar="SCENARIO") if default is None
        else click.argument("source", metavar="[SCENARIO]", default=default),
        click.option(
            "--set", "settings", multiple=True, metavar="NAME=VALUE",
            help="Change a parameter: r=0.5, K=1,2,3 or K2=4. Repeat for more.",
        ),
        *(
            click.option(f"--{name.replace('_', '-')}", metavar=metavar, help=text)
            for name, (metavar, text) in _OVERRIDES.items()
        ),
        click.option(
            "--constraint", "constraints", multiple=True, metavar="TEXT",
            help='Add a constraint, such as "total(catch1) <= 2". Repeat for more.',
        ),
        click.option("--python", metavar="FILE:NAME", help="Run FILE and take its model NAME."),
    )  # fmt: skip
    @functools.wraps(command)
    def with_scenario(source: str, settings: list[str], python: str | None, **options: Any) -> Any:
        texts = assignments("--set", settings)
        changes = {name: numbers(name, text) for name, text in texts.items()}
        for name in _OVERRIDES:
            if (text := options.pop(name)) is not None:
                changes[f"problem.{name}"] = numbers(name, text)
        jaxfish.configure(distributed=options.pop("distributed", False))
        scenario = open_scenario(source, python, options.pop("constraints"), **changes)
        return command(scenario=scenario, **options)

    return with_scenario


def _user_model(reference: str) -> "jaxfish.Model":
    """The model that `--python FILE:NAME` names. This runs the file."""
    file, _, name = reference.rpartition(":")
    spec = importlib.util.spec_from_file_location("jaxfish_user_model", file) if file else None
    if spec is None or spec.loader is None or not Path(file).is_file():
        raise InputError(f"--python needs FILE:NAME with an existing .py file, not {reference!r}")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        # What the file prints must not end up in the JSON.
        with contextlib.redirect_stdout(sys.stderr):
            spec.loader.exec_module(module)
            model = getattr(module, name)
            model = model() if isinstance(model, type) else model
    except Exception as error:
        raise InputError(f"--python {reference}: {type(error).__name__}: {error}") from None
    if not isinstance(model, jaxfish.Model):
        raise InputError(f"--python {reference}: {name} is not a jaxfish.Model")
    return model


def distribution(label: str, text: str) -> Any:
    """The distribution that a flag gives as 20%, LOW,HIGH or KIND:A,B. Errors name `label`."""
    from jaxfish.core.distributions import FAMILIES

    kind, _, rest = text.rpartition(":")
    if not kind and rest.endswith("%"):
        share = numbers(label, rest.removesuffix("%"))
        if isinstance(share, list) or not 0 < share <= 100:
            raise InputError(f"{label} needs one percentage, above 0 and up to 100")
        return jaxfish.Uniform(1 - share / 100, 1 + share / 100, relative=True)
    family = FAMILIES.get(kind.strip().lower() or "uniform")
    if family is None:
        raise unknown("distribution", kind, FAMILIES)
    fields = [field.name for field in dataclasses.fields(family) if not field.kw_only]
    values = numbers(label, rest)
    if not isinstance(values, list) or len(values) != len(fields):
        raise InputError(f"{label} needs {','.join(fields).upper()}, not {rest!r}")
    try:
        return family(*values)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
