"""What `jaxfish sensitivity` varies: from its flags, or else from the scenario."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxfish.cli.options import assignments, distribution
from jaxfish.core.errors import InputError

if TYPE_CHECKING:
    from jaxfish.io.scenario import Scenario


def chosen_uncertainty(
    scenario: "Scenario", method: str | None, flags: tuple[str, ...], table: Path | None
) -> tuple[str, Any]:
    """The method, and the `vary` argument for it."""
    from jaxfish.ensemble.design import Factors
    from jaxfish.io.draws import read_draws

    if method == "elasticity" and flags:
        return method, [flag.partition("=")[0].strip() for flag in flags]
    ranges = assignments("--vary", flags, "RANGE")
    distributions = {name: distribution(f"--vary {name}", text) for name, text in ranges.items()}
    draws = {} if table is None else read_draws(table)
    if not (distributions or draws):
        distributions, draws = dict(scenario.uncertainty), dict(scenario.draws)
        # Joint draws carry the correlations, so they outrank a distribution of the same name.
        distributions = {name: each for name, each in distributions.items() if name not in draws}
    vary = distributions | draws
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
