"""`jaxfish fit`."""

import dataclasses
import functools
import math
import statistics
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import jaxfish
from jaxfish.cli.catch_options import Reader, catch_options
from jaxfish.cli.fit_options import production_options
from jaxfish.cli.options import assignments, names, open_scenario
from jaxfish.cli.output import Output, outcome, output_options
from jaxfish.core.errors import InputError

if TYPE_CHECKING:
    from jaxfish.fitting.bootstrap import Bootstrap
    from jaxfish.fitting.retrospective import Retrospective

_PLACEHOLDERS = (
    "It starts from the biomass after the last catch, and its control is the fishing rate F. "
    "The price p and the cost c are placeholders: set them before you optimise."
)


@click.command("fit")
@catch_options
@production_options
@click.option("--scenario", metavar="SCENARIO", help="Fit this model, in place of a stock's.")
@click.option("--python", metavar="FILE:NAME", help="Run FILE and take its model NAME.")
@click.option("--estimate", metavar="NAMES", help="With --scenario: r,A[1,2],initial.")
@click.option("--relative", metavar="NAMES", help="States observed only as an index.")
@click.option(
    "--input", "inputs", multiple=True, metavar="NAME=COLUMN",
    help="With --scenario: a column drives a control or a parameter. Repeat for more.",
)  # fmt: skip
@click.option(
    "--observe", multiple=True, metavar="COLUMN=TEXT",
    help='With --scenario: what a column measures, such as "cpue=k*x" or "landed=total(catch1)".',
)  # fmt: skip
@click.option("--process-error", is_flag=True, help="With --scenario: its noise acts between rows.")
@click.option(
    "--start", type=click.Choice(["first", "last"]),
    help="The row at whose state the fitted scenario starts. Default: last, but first for a fit "
    "of states alone.",
)  # fmt: skip
@click.option(
    "--integrator", metavar="NAME", help="With --scenario: such as kvaerno5. Default: rk4."
)
@click.option(
    "--sample", type=click.IntRange(0), metavar="N", default=0,
    help="Draw N times from the posterior in each of four NUTS chains, in place of a bootstrap.",
)  # fmt: skip
@click.option("--profile", metavar="NAMES", help="Profile these, such as msy,r.")
@click.option(
    "--bootstrap", "replicates", type=click.IntRange(0), metavar="N",
    help="Bootstrap replicates. Default: 1,000 with --out, else none.",
)  # fmt: skip
@click.option("--block", type=int, default=1, help="Resample this many residuals in a row.")
@click.option(
    "--peels", type=click.IntRange(0), metavar="N", help="Years to peel. Default: up to 5."
)
@click.option(
    "--hindcast", "years", type=click.IntRange(0), metavar="N",
    help="Last years to forecast. Default: up to 7 for a stock, else none.",
)  # fmt: skip
@click.option("--seed", type=int, default=0, help="For the starts and the bootstrap.")
@output_options
def command(
    read: Reader,
    settings: dict[str, Any],
    scenario: str | None,
    python: str | None,
    estimate: str | None,
    relative: str | None,
    inputs: tuple[str, ...],
    observe: tuple[str, ...],
    process_error: bool,
    start: str | None,
    integrator: str | None,
    sample: int,
    profile: str | None,
    replicates: int | None,
    block: int,
    peels: int | None,
    years: int | None,
    seed: int,
    output: Output,
) -> int:
    """Fit a model to catches and abundance indices, with no starting values.

    \b
    Example:
      jaxfish fit example --profile msy --out results
      jaxfish fit catches.csv --model state-space --out results
      jaxfish fit stocks.csv --model state-space --stock all
      jaxfish fit catches.csv --model fox --time annual --depletion free
      jaxfish fit counts.csv --scenario lake-albert-effort --estimate r,initial
      jaxfish fit log.csv --scenario cod.toml --estimate r,K --input E=effort \\
          --observe "landings=total(E*x)" --observe "survey=k*x" --sample 500
    """
    from jaxfish.core.text import elapsed_time
    from jaxfish.fitting.sampling import require_blackjax
    from jaxfish.fitting.state_space.study import TRIALS
    from jaxfish.report.review import review_record

    for_a_model = {
        "--python": python, "--estimate": estimate, "--relative": relative, "--input": inputs,
        "--observe": observe, "--start": start, "--integrator": integrator,
    }  # fmt: skip
    if scenario is None and (given := [flag for flag, value in for_a_model.items() if value]):
        raise InputError(f"options for a model of your own need --scenario: {', '.join(given)}")
    if scenario is None and process_error:
        raise InputError("--process-error needs --scenario; for a stock, use --model state-space")
    if sample and replicates:
        raise InputError("give --sample or --bootstrap, not both")
    if scenario is not None and settings.get("model", "schaefer") != "schaefer":
        raise InputError("give --model or --scenario, not both")
    jaxfish.configure()
    if sample:  # Say that it is missing before the fit, and not after.
        require_blackjax()
    if scenario is None and str(read.keywords.get("stock")).strip().lower() == "all":
        from jaxfish.cli.many_stocks import fit_all

        if profile or replicates or sample or peels or years:
            raise InputError(
                "--profile, --bootstrap, --sample, --peels and --hindcast are for one stock"
            )
        return fit_all(read, settings | {"seed": seed}, output)
    if settings.get("model") == "state-space":
        settings.setdefault("starts", 1 + TRIALS)  # The checklist needs them anyway.
    source = None if scenario is None else open_scenario(scenario, python)
    data = read.catches() if source is None else read.series()
    if source is not None:
        settings |= {"model": source.problem, "estimate": names(estimate or "")}
        settings |= {"process_error": process_error, "start": start, "integrator": integrator}
        settings["inputs"] = assignments("--input", inputs, "COLUMN", may_repeat=False)
        settings["observe"] = assignments("--observe", observe, "TEXT", may_repeat=False)
    with elapsed_time("Compiling and fitting", source is None):
        result = jaxfish.fit(data, relative=names(relative or ""), seed=seed, **settings)

    if replicates is None:
        replicates = 0 if output.folder is None or sample else 1000
    length = len(next(iter(result.series.values())).time)
    peels = min(5, length // 4) if peels is None else peels
    years = min(7, length // 3) * (source is None) if years is None else years
    ok = bool(result.ok)
    profiles = [result.profile(name) for name in names(profile or "") if ok]
    peeled = result.retrospective(peels) if ok and peels else None
    draws = result.bootstrap(replicates, seed=seed, block=block) if ok and replicates else None
    draws = result.sample(sample, seed=seed) if ok and sample else _if_any_converged(draws)
    if save := getattr(draws, "save", None):
        output.file("posterior.nc", save)

    hindcast = result.hindcast(years) if ok and years else None
    checklist = result.checklist(peels) if source is None else None

    record = _record(result, draws, peeled) | review_record(result, hindcast, checklist)
    record["profiles"] = {each.name: each.interval for each in profiles}
    for each in profiles:
        rows = zip(each.values, each.rise, strict=True)
        output.table(f"profile-{each.name}", [each.name, "rise in NLL"], rows)
    _write_tables(output, result, draws)
    _draw(output, result, draws, peeled)
    if ok:
        output.figure("starts", "starts", result)
        if hindcast is not None:
            output.figure("hindcast", "hindcast", result, hindcast)
        if record["priors"]:
            output.figure("priors", "priors", result)
        output.file("scenario.toml", functools.partial(_save, result, draws, source))
    parts = (result, _priors_table(record), *profiles, draws, peeled, hindcast, checklist)
    return output.finish(
        "\n\n".join(str(part) for part in parts if part is not None), record, ok=ok
    )


def _priors_table(record: dict[str, Any]) -> str | None:
    from jaxfish.core.text import table

    rows = [[name, *ends["prior"], *ends["posterior"]] for name, ends in record["priors"].items()]
    return table(["", "prior 2.5%", "97.5%", "posterior 2.5%", "97.5%"], rows, 3) if rows else None


def _if_any_converged(draws: "Bootstrap | None") -> "Bootstrap | None":
    if draws is not None and draws.failures == draws.replicates:
        click.echo(f"Warning: {draws.warnings[0]}", err=True)
        return None
    return draws


def _record(
    result: "jaxfish.Fit", draws: "Bootstrap | None", peeled: "Retrospective | None"
) -> dict[str, Any]:
    from jaxfish.fitting.posterior import Posterior

    record = outcome(result, "parameters", "nll", "aic", "residual", "paths")
    record |= {"msy": None, **result.derived, "intervals": result.intervals()}
    record["time"] = max((result.band(name).time for name in result.paths), key=len)
    record["starts"] = dict(zip(("agreeing", "total"), result.starts, strict=True))
    record["checks"] = {name: check._asdict() for name, check in result.checks.items()}
    parts = [part for part in (result, draws, peeled) if part is not None]
    record["warnings"] = [text for part in parts for text in part.warnings]
    if isinstance(draws, Posterior):
        kept = ("r_hat", "ess_bulk", "ess_tail", "divergences", "default_priors")
        record["posterior"] = {name: getattr(draws, name) for name in kept} | {
            "draws": draws.replicates,
            "medians": {
                name: statistics.median(draws.values[name]) for name in record["intervals"]
            },
            "intervals": {name: draws.interval(name) for name in record["intervals"]},
        }
    elif draws is not None:
        record["bootstrap"] = {
            "replicates": draws.replicates,
            "failures": draws.failures,
            "intervals": {name: draws.interval(name) for name in record["intervals"]},
        }
    if peeled is not None:
        record["retrospective"] = {
            "rho": peeled.rho,
            "peels": list(peeled.peels),
            "left_out": list(peeled.left_out),
        }
    return record


def _write_tables(output: Output, result: "jaxfish.Fit", draws: "Bootstrap | None") -> None:
    intervals, ends, blank = result.intervals(), ["2.5%", "97.5%"], (None, None)
    resampled = {} if draws is None else {name: draws.interval(name) for name in intervals}
    rows = [
        [name, value, *intervals.get(name, blank), *resampled.get(name, blank)]
        for name, value in (result.parameters | result.derived).items()
    ]
    headers = [
        f"{method} {end}"
        for method in ("Hessian", "posterior" if hasattr(draws, "r_hat") else "bootstrap")
        for end in ends
    ]
    output.table("parameters", ["name", "estimate", *headers], rows)
    for file, headers, columns in (
        ("paths", ["estimate", *ends], {n: (draws or result).band(n) for n in result.paths}),
        ("series", ["observed", "fitted", "residual"], result.series),
    ):
        rows = [[name, *row] for name, part in columns.items() for row in zip(*part, strict=True)]
        output.table(file, ["name", "time", *headers], rows)
    if draws is not None:
        output.table("draws", list(draws.draws), zip(*draws.draws.values(), strict=True))


def _draw(
    output: Output, result: "jaxfish.Fit", draws: "Bootstrap | None", peeled: "Retrospective | None"
) -> None:
    if not math.isfinite(result.nll):
        return
    output.figure("fit", "index_fit", result)
    output.figure("residuals", "residuals", result)
    output.figure("biomass", "biomass", result, draws)
    if result.derived:
        output.figure("production", "production", result)
        output.figure("kobe", "kobe", result, draws)
    if peeled is not None:
        output.figure("retrospective", "retrospective", result, peeled)


def _save(
    result: "jaxfish.Fit", draws: "Bootstrap | None", source: "jaxfish.Scenario | None", path: Path
) -> None:
    problem, notes = result.problem, [_PLACEHOLDERS] * (source is None)
    source = source or jaxfish.Scenario(problem, result.data.name)
    scenario = dataclasses.replace(
        source,
        problem=problem,
        description=" ".join([f"Fitted: {result.title}.", *notes, *result.warnings]),
        # What the fit has not changed, such as a price, is as uncertain as it was.
        uncertainty={
            name: each
            for name, each in source.uncertainty.items()
            if problem.get(name).tolist() == source.problem.get(name).tolist()
        },
        draws={} if draws is None else draws.draws,
    )
    jaxfish.save_scenario(scenario, path)
