"""Without a GPU, check that the programs lower for CUDA and never call back to the host."""

import re

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import jaxfish
from jaxfish.ensemble.devices import kernel
from jaxfish.ensemble.tasks import make_task

# A fixed catch brings in the handling of extinction and of floors.
PROBLEM = jaxfish.load_scenario("clark").problem
ZONED = jaxfish.load_scenario("lake-albert-zones").problem


def callbacks(function, *arguments, platform="cuda"):
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
    assert "stablehlo.while" in text
    return re.findall(r"custom_call @\w*callback\w*|stablehlo\.(?:send|recv|outfeed)", text)


def simulated(**options):
    return lambda r: jaxfish.simulate(PROBLEM.set(r=r), **options).objective


def optimised(method):
    return lambda r: jaxfish.optimize(PROBLEM.set(r=r), method).objective


PROGRAMS = {
    "adaptive": simulated(),
    "fixed": simulated(substeps=2),
    "gradient": jax.grad(simulated(substeps=2)),
    "zones": lambda r: jaxfish.optimize(ZONED.set(r1=r)).objective,
    "fbs": optimised("fbs"),
    "direct": optimised("direct"),
    "newton and its gradient": jax.grad(optimised("newton")),
}


@pytest.mark.parametrize("program", PROGRAMS.values(), ids=PROGRAMS)
def test_batched_programs_stay_on_the_device(program):
    assert callbacks(jax.vmap(program), np.linspace(0.5, 1, 4)) == []


def test_the_ensemble_kernel_stays_on_the_device():
    arrays, static = eqx.partition(PROBLEM, eqx.is_array)
    program = kernel(make_task("simulate", None, {}), static, Mesh(jax.devices(), ("devices",)))
    assert callbacks(program, arrays, {"r": np.ones((jax.device_count(), 2, 8))}, 2) == []


def test_a_callback_would_be_seen():
    def step(_, x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), x.dtype), x)

    # Without a GPU, some JAX versions refuse outright to lower a callback for CUDA.
    assert callbacks(lambda x: jax.lax.fori_loop(0, 3, step, x), 1.0, platform="cpu")
