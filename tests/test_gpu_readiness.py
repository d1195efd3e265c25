"""Without a GPU, check that the programs lower for CUDA and never call back to the host."""

import functools
import importlib
import inspect
import re

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import jaxfish
from jaxfish.kernels import backend
from jaxfish.kernels.flat import Flat
from jaxfish.studies import devices
from jaxfish.studies.devices import on_devices
from jaxfish.studies.tasks import make_task

# A fixed catch brings in the handling of extinction and of floors.
PROBLEM = jaxfish.load_scenario("clark").problem
ALBERT = jaxfish.load_scenario("lake-albert-effort").problem
TAXED = jaxfish.load_scenario("lake-victoria-tax").problem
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
    "gradient with no extinction": jax.grad(
        lambda r: jaxfish.simulate(ALBERT.set(r1=r), substeps=1).objective
    ),
    "barrier": lambda r: jaxfish.optimize(TAXED.set(r1=r)).objective,
    "zones": lambda r: jaxfish.optimize(ZONED.set(r1=r)).objective,
    "fbs": optimised("fbs"),
    "direct": optimised("direct"),
    "newton and its gradient": jax.grad(optimised("newton")),
}


@pytest.mark.parametrize("program", PROGRAMS.values(), ids=PROGRAMS)
def test_batched_programs_stay_on_the_device(program):
    assert callbacks(jax.vmap(program), np.linspace(0.5, 1, 4)) == []


def test_the_ensemble_kernel_stays_on_the_device():
    mesh, members = Mesh(jax.devices(), ("devices",)), {"r": np.ones((jax.device_count(), 2, 8))}
    program = functools.partial(on_devices, make_task("simulate", None, {}), mesh)
    assert callbacks(program, Flat.of(PROBLEM), members, 2, {}) == []


class FirstCall(Exception):
    pass


def trained():
    jaxfish.optimize_feedback(PROBLEM.set(floor=1.0), rules="network", risk=0.1, progress=False)


def fitted(model):
    return jaxfish.fit(jaxfish.read_catches("example"), model)


INNER_PROGRAMS = {
    "jaxfish.policies.training._round": trained,
    "jaxfish.fitting.marginal._in_lanes": lambda: fitted("state-space"),
    "jaxfish.fitting.marquardt.on_each_device": lambda: fitted("schaefer").bootstrap(10),
}


@pytest.mark.parametrize("path", INNER_PROGRAMS)
def test_training_and_fitting_stay_on_the_device(path, monkeypatch):
    """Each program is lowered with the arguments of its first real call."""

    def intercept(*arguments):
        raise FirstCall(arguments)

    module, _, name = path.rpartition(".")
    module = importlib.import_module(module)
    program = inspect.unwrap(getattr(module, name))  # Compiler options are refused inside a jit.
    monkeypatch.setattr(module, name, intercept)
    with pytest.raises(FirstCall) as call:
        INNER_PROGRAMS[path]()
    arrays, static = eqx.partition(call.value.args[0], eqx.is_array)

    def run(arrays):
        return eqx.filter(program(*eqx.combine(arrays, static)), eqx.is_array)

    assert callbacks(run, arrays) == []


def test_a_callback_would_be_seen():
    def step(_, x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), x.dtype), x)

    # Without a GPU, some JAX versions refuse outright to lower a callback for CUDA.
    assert callbacks(lambda x: jax.lax.fori_loop(0, 3, step, x), 1.0, platform="cpu")


@pytest.mark.slow
def test_the_branches_for_a_gpu_give_the_same_answers(monkeypatch):
    """Steps by rows, unrolled loops, one chunk for all members, and tallies without folds."""
    fished = jaxfish.load_scenario("lake-albert-yield").problem.set(initial=5.5, intervals=45)
    vary = {"r": jaxfish.Uniform(0.7, 1.3, relative=True)}

    def gradient(problem):
        return jax.grad(lambda r: jaxfish.simulate(problem.set(r=r), substeps=3).objective)(
            problem.get("r")
        )

    def answers():
        for cached in (devices._for_a_chunk, devices._chunk_shapes, devices._compile):
            cached.cache_clear()
        jax.clear_caches()
        found = [
            jaxfish.ensemble(ALBERT, vary, size=8000, substeps=1),
            jaxfish.ensemble(fished, vary, size=100, substeps=11),
            jaxfish.ensemble(ALBERT, vary, gradient, size=20),
            jaxfish.ensemble(PROBLEM, vary, "optimize", size=4, outputs=["objective"]),
        ]
        assert all(each.ok.all() for each in found) and found[0].bands
        return jax.tree.leaves([(each.outputs, each.bands) for each in found])

    with monkeypatch.context() as patch:
        patch.setattr(backend, "is_for_an_accelerator", lambda: True)
        for_a_gpu = answers()
    for theirs, ours in zip(for_a_gpu, answers(), strict=True):
        np.testing.assert_allclose(theirs, ours, rtol=1e-7, atol=1e-10)
