"""The options of a surplus-production fit, which `fit` and `advise` share."""

import functools
from collections.abc import Sequence
from typing import Any

import click

from jaxfish.cli.options import Command, assignments, distribution, numbers, stacked

_CHOICES = {
    "model": (
        ("schaefer", "fox", "pella-tomlinson", "state-space"),
        "The first three have observation error alone.",
    ),
    "time": (("continuous", "annual"), "Integrate, or take annual steps."),
    "driver": (("catch", "effort"), "What is taken as exact."),
}


def production_options(command: Command) -> Command:
    """Take the options of a fit, and pass the command `settings`: the keywords for `fit`
    that were given."""

    @stacked(
        *(
            click.option(
                f"--{name}", type=click.Choice(choices, case_sensitive=False),
                help=f"{text} Default: {choices[0]}." if name != "model" else text,
            )
            for name, (choices, text) in _CHOICES.items()
        ),
        click.option(
            "--depletion", metavar="VALUE|free",
            help="The first biomass over K. Default: 1, or in the state-space model free.",
        ),
        click.option(
            "--timing", multiple=True, metavar="[INDEX=]WHEN",
            help="When in the year an index is taken, 0 to 1. Default: as read, or 0.",
        ),
        click.option(
            "--closed", metavar="YEARS|zeros",
            help="Years with no fishing, such as 2007-2009,2015, or all whose catch is zero.",
        ),
        click.option("--fix", multiple=True, metavar="NAME=VALUE", help="Hold a parameter."),
        click.option("--bound", multiple=True, metavar="NAME=LOW,HIGH", help="Bound a parameter."),
        click.option(
            "--prior", multiple=True, metavar="NAME=KIND:A,B",
            help="A prior: r=lognormal:MEDIAN,SIGMA, normal:MEAN,SD or uniform:LOW,HIGH. "
            "shape=off widens one of the state-space model's own.",
        ),
        click.option("--starts", type=int, help="How many. Default: 64; state-space, 11."),
        click.option("--substeps", type=int, default=8, help="RK4 steps between observations."),
    )  # fmt: skip
    @functools.wraps(command)
    def with_settings(**options: Any) -> Any:
        settings = {name: options.pop(name) for name in (*_CHOICES, "starts", "substeps", "closed")}
        settings["depletion"] = _depletion(options.pop("depletion"))
        settings["timing"] = _timing(options.pop("timing"))
        settings["fixed"] = _numbers_by_name("--fix", options.pop("fix"))
        settings["bounds"] = _numbers_by_name("--bound", options.pop("bound"), "LOW,HIGH")
        priors = assignments("--prior", options.pop("prior"), "KIND:A,B")
        settings["priors"] = {
            name: None if text.lower() in ("off", "none") else distribution(f"--prior {name}", text)
            for name, text in priors.items()
        }
        return command(
            settings={k: v for k, v in settings.items() if v not in (None, {})}, **options
        )

    return with_settings


def _depletion(text: str | None) -> float | str | None:
    if text is None:
        return None
    try:
        return float(text)
    except ValueError:
        return text.strip().lower()


def _timing(items: Sequence[str]) -> Any:
    if len(items) == 1 and "=" not in items[0]:
        return numbers("--timing", items[0])
    return _numbers_by_name("--timing", items, "WHEN")


def _numbers_by_name(flag: str, items: Sequence[str], form: str = "VALUE") -> dict[str, Any]:
    texts = assignments(flag, items, form)
    return {name: numbers(f"{flag} {name}", text) for name, text in texts.items()}
