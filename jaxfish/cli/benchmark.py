"""`jaxfish benchmark`."""

import click

import jaxfish
from jaxfish.cli.output import Output, output_options

_SCENARIO, _PARAMETERS = "lake-albert-effort", ("r", "K", "h")
_SAME = 1e-6


@click.command("benchmark")
@click.option(
    "--members",
    type=click.IntRange(1, 10_000_000),
    default=65_536,
    help="For the ensemble and its gradients.",
)
@click.option(
    "--optima", type=click.IntRange(1, 1_000_000), default=1024, help="Problems to solve at once."
)
@output_options
def command(members: int, optima: int, output: Output) -> int:
    """Time ensembles, gradients and optima on this machine's CPU or GPU.

    The model is lake-albert-effort, with r, K and effort drawn within 20%. A few
    members are checked against the CPU, and the exit status is 1 if they differ.

    \b
    Example:
      jaxfish benchmark --members 1000000 --optima 8192
    """
    import jax

    from jaxfish.core.text import elapsed_time, table
    from jaxfish.studies.throughput import Rate, rates

    jaxfish.configure(cache=False)  # A cached program would hide its time to compile.
    rows = []
    with elapsed_time("Timing") as remark:
        for rate in rates(jaxfish.load_scenario(_SCENARIO).problem, _PARAMETERS, members, optima):
            rows.append(rate)
            remark(f"{rate.job} in {rate.precision} is done")
    output.table("rates", Rate._fields, rows)
    devices = jax.local_devices()
    record = {"device": devices[0].device_kind, "devices": len(devices), "jax": jax.__version__}
    headers = ["job", "precision", "members", "a second", "compile (s)", "failed"]
    headers += ["gap to float64", "gap to the CPU"]
    shown = [
        (*rate[:2], f"{rate.members:,}", f"{rate.members_a_second:,.0f}", *rate[4:])
        for rate in rows
    ]
    title = f"{_SCENARIO} on {len(devices)} x {record['device']}, with JAX {jax.__version__}"
    return output.finish(
        f"{title}\n\n{table(headers, shown, digits=2)}",
        record | {"rates": [rate._asdict() for rate in rows]},
        ok=not any(
            r.failed or (r.precision == "float64" and not r.gap_to_cpu < _SAME) for r in rows
        ),
    )
