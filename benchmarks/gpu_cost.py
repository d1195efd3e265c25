"""What ensembles would cost on an A100, counted from the compiled program. No GPU is needed or run.

It needs JAX's CUDA plugin, so install ".[cuda]" first, in an environment of its own.
"""

import os

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0"

import argparse
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from hlo_cost import cost_of
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from timing import report

import jaxfish
from jaxfish.kernels import backend
from jaxfish.studies.devices import Program, lowered
from jaxfish.studies.tasks import make_task

MEMBERS, OPTIMA = 2**20, 2**14
# NVIDIA's figures for the A100 with 80 GB, in the fields of XLA's description of a device.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}


@functools.cache
def card() -> Mesh:
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    text = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "A100"'
    found = topologies.get_topology_desc(platform="cuda", target_config=text, topology="1x1x1")
    return Mesh(found.devices, ("devices",))


def ours(
    scenario: str, task: Any, outputs: list[str] | None, size: int = MEMBERS, **options: Any
) -> jax.stages.Lowered:
    """The program that `ensemble` runs first, for all the members in one batch."""
    problem = jaxfish.load_scenario(scenario).problem
    members = {name: np.broadcast_to(problem.get(name), (size, 3)) for name in ("r", "K")}
    chosen = make_task(task, outputs, options)
    # An ensemble follows extinctions only for the members that this first pass flags.
    chosen = dataclasses.replace(chosen, follows_extinction=False)
    form = Program(chosen, problem, members, size, np.inf)._form
    return lowered(form, ("state",) * (outputs is None and task == "simulate"), card())


def gradient(problem: jaxfish.Problem) -> dict[str, Any]:
    def profit(values: dict[str, Any]) -> Any:
        return jaxfish.simulate(problem.set(**values), substeps=1).objective

    return jax.grad(profit)({name: problem.get(name) for name in ("r", "K", "h")})


def by_hand(unroll: int) -> jax.stages.Lowered:
    """Lake Albert's final states, by RK4 in a scan, with a separate array for each species."""
    problem = jaxfish.load_scenario("lake-albert-effort").problem
    links, fishing, dt = (
        problem.get("A"),
        problem.control,
        float(problem.horizon) / problem.intervals,
    )

    def final(r: list[Any], capacity: list[Any]) -> list[Any]:
        def rates(x: list[Any]) -> list[Any]:
            crowding = [sum(links[i, j] * x[j] for j in range(3) if i != j) for i in range(3)]
            return [
                x[i] * (r[i] * (1 - x[i] / capacity[i]) + crowding[i] - fishing[i])
                for i in range(3)
            ]

        def step(x: list[Any], _: None) -> tuple[list[Any], None]:
            slopes = [rates(x)]
            for share in (0.5, 0.5, 1):
                slopes.append(
                    rates([y + share * dt * k for y, k in zip(x, slopes[-1], strict=True)])
                )
            return [
                y + dt / 6 * (a + 2 * (b + c) + d) for y, a, b, c, d in zip(x, *slopes, strict=True)
            ], None

        start = [jnp.full(MEMBERS, each) for each in problem.initial]
        return jax.lax.scan(step, start, length=problem.intervals, unroll=unroll)[0]

    column = jax.ShapeDtypeStruct(
        (MEMBERS,), float, sharding=NamedSharding(card(), PartitionSpec())
    )
    return jax.jit(final).lower([column] * 3, [column] * 3)


EFFORT, YIELD = "lake-albert-effort", "lake-albert-yield"
JOBS: dict[str, Callable[[], jax.stages.Lowered]] = {
    "final states": lambda: ours(EFFORT, "simulate", ["final_state"], substeps=1),
    "with profit": lambda: ours(EFFORT, "simulate", ["final_state", "objective"], substeps=1),
    "plain call": lambda: ours(EFFORT, "simulate", None, substeps=1),
    "fixed catch": lambda: ours(YIELD, "simulate", ["final_state", "objective"], substeps=1),
    "gradients": lambda: ours(EFFORT, gradient, None),
    "optima": lambda: ours(EFFORT, "optimize", ["objective"], OPTIMA),
    "by hand": lambda: by_hand(1),
    "by hand, unrolled": lambda: by_hand(8),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    given = parser.parse_args()
    jaxfish.configure(cores=1, cache=False)
    backend.is_for_an_accelerator = lambda: True
    rows = []
    for name in given.only:
        text = JOBS[name]().compile().as_text()
        kernels, traffic, waits = cost_of(text)
        rows.append({"work": name, "kernels": kernels, "gigabytes": traffic / 1e9, "waits": waits})
    report({"counted for an A100": rows}, as_json=given.json)


if __name__ == "__main__":
    main()
