"""What a command varies: from its flags, or else from the scenario."""

from pathlib import Path
from typing import Any

import jaxfish
from jaxfish.cli.options import assignments, distribution
from jaxfish.core.errors import InputError


def given_uncertainty(
    scenario: "jaxfish.Scenario | None", flags: tuple[str, ...], table: Path | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The distributions and the joint draws of `--vary` and `--draws`, or else the scenario's."""
    ranges = assignments("--vary", flags, "RANGE")
    distributions = {name: distribution(f"--vary {name}", text) for name, text in ranges.items()}
    if table is not None:
        from jaxfish.io.draws import read_draws

        return distributions, read_draws(table)
    if distributions or scenario is None:
        return distributions, {}
    # Joint draws carry the correlations, so they outrank a distribution of the same name.
    draws = dict(scenario.draws)
    return {name: each for name, each in scenario.uncertainty.items() if name not in draws}, draws


def chosen_uncertainty(
    scenario: "jaxfish.Scenario", method: str | None, flags: tuple[str, ...], table: Path | None
) -> tuple[str, Any]:
    """The method, and the `vary` argument for it."""
    from jaxfish.models.contract import is_noisy
    from jaxfish.studies.design import Factors

    if method == "elasticity" and flags:
        return method, [flag.partition("=")[0].strip() for flag in flags]
    distributions, draws = given_uncertainty(scenario, flags, table)
    vary = distributions | draws
    if method == "ensemble" and is_noisy(scenario.problem.model):
        return method, vary
    method = method or ("ensemble" if draws else "sobol" if vary else "elasticity")
    if method == "elasticity":
        return method, draws if table is not None else None
    if not vary:
        raise InputError("nothing is uncertain: give --vary r=20%, or an [uncertainty] table")
    if method == "map" and (
        draws or len(Factors(scenario.problem, vary).names) != 2 or len(vary) != 2
    ):
        raise InputError(
            "a map needs two single values to vary, as in --vary r1=20% --vary K1=30,45"
        )
    return method, vary
