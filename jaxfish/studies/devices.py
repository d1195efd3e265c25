"""Running a task for a batch of members on this process's devices, within a memory budget."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxfish.kernels.flat import Flat
from jaxfish.kernels.mesh import traced_for_a_mesh
from jaxfish.models.problem import Problem
from jaxfish.studies.design import Members, count, take
from jaxfish.studies.tasks import SEED, Outputs, Task

# An accelerator wants many more members at a time than a core's cache holds.
_ACCELERATOR_FACTOR = 512
_EACH, _ALL = PartitionSpec("devices"), PartitionSpec()


class Layout(NamedTuple):
    """The leading axes of a batch. Each device works through its chunks one after another."""

    devices: int
    chunks: int
    chunk: int


@functools.lru_cache(maxsize=64)
def _for_a_chunk(task: Task) -> Callable[[Flat[Problem], Outputs], Outputs]:
    def compute(problem: Flat[Problem], values: Outputs) -> Outputs:
        own = {name: value for name, value in values.items() if name != SEED}
        return task(problem.tree.set(**own), values.get(SEED))

    return jax.jit(jax.vmap(compute, (None, 0)))


def on_devices(
    task: Task, mesh: Mesh, problem: Flat[Problem], members: Outputs, used: Array
) -> Outputs:
    """The outputs of the first `used` chunks on each device. Members and outputs are in a `Layout`.

    `used` is a value and not a shape, so one program serves ensembles of any size.
    """
    chunk = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[2:], leaf.dtype), members)
    run_chunk, shapes = traced_for_a_mesh(_for_a_chunk(task), problem, chunk)

    def on_device(problem: Flat[Problem], members: Outputs, used: Array) -> Outputs:
        def fill(index: Array, outputs: Outputs) -> Outputs:
            found = run_chunk(problem, jax.tree.map(lambda leaf: leaf[0, index], members))
            return jax.tree.map(lambda whole, part: whole.at[0, index].set(part), outputs, found)

        outer = next(iter(members.values())).shape[:2]
        blank = jax.tree.map(lambda like: jnp.zeros(outer + like.shape, like.dtype), shapes)
        return jax.lax.fori_loop(0, used, fill, blank)

    # Diffrax's loops do not pass the check on values that vary across devices.
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(_ALL, _EACH, _ALL), out_specs=_EACH, check_vma=False
    )(problem, members, used)


class Program:
    """A task compiled for the local devices. Call it on any number of members."""

    def __init__(
        self, task: Task, problem: Problem, members: Members, chunk: int | None, budget: float
    ) -> None:
        self._problem, self._dtype = (
            jax.tree.map(_as_jax_takes_it, Flat.of(problem)),
            jnp.result_type(float),
        )
        devices, is_cpu = jax.local_device_count(), jax.default_backend() == "cpu"
        if chunk is None:
            share = 2 ** int(np.ceil(np.log2(max(count(members) / devices, 8))))
            chunk = min(task.lanes(problem) * (1 if is_cpu else _ACCELERATOR_FACTOR), share)
        chunks = max(task.batch // max(chunk, task.chunk // 2), 1) if is_cpu else 1
        self._layout, self._compiled = _compile(
            task,
            self._problem,
            tuple((leaf.shape, leaf.dtype) for leaf in self._problem.arrays),
            tuple((name, values.shape[1:], self._dtype) for name, values in members.items()),
            Layout(devices, chunks, chunk),
            budget,
        )
        self.capacity = int(np.prod(self._layout))
        self.shapes = {name: leaf.shape[3:] for name, leaf in self._compiled.out_info.items()}

    def __call__(self, members: Members) -> Members:
        starts = range(0, count(members), self.capacity)
        parts = [self._batch(take(members, slice(s, s + self.capacity))) for s in starts]
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *p: np.concatenate(p), *parts)

    def _batch(self, members: Members) -> Members:
        size, (devices, _, chunk) = count(members), self._layout
        used = -(-size // (devices * chunk))

        def spread(values: np.ndarray) -> np.ndarray:
            shape = self._layout + values.shape[1:]
            if size == self.capacity:
                return values.reshape(shape).astype(self._dtype, copy=False)
            # The last member stands in for the missing ones, so that no lane is given nonsense.
            rows = np.minimum(np.arange(devices * used * chunk), size - 1)
            whole = np.zeros(shape, self._dtype)
            whole[:, :used] = values[rows.reshape(devices, used, chunk)]
            return whole

        def collect(output: Array) -> np.ndarray:
            shards = sorted(output.addressable_shards, key=lambda shard: shard.index[0].start or 0)
            joined = np.concatenate([np.asarray(shard.data)[0, :used] for shard in shards])
            return joined.reshape(-1, *joined.shape[2:])[:size]

        outputs = self._compiled(self._problem, jax.tree.map(spread, members), np.int32(used))
        return jax.tree.map(collect, outputs)


def _as_jax_takes_it(leaf: Array) -> Array | np.ndarray:
    """In the precision in force. Booleans, integers and random keys keep their kind."""
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    return np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))


@functools.lru_cache(maxsize=64)
def _compile(
    task: Task,
    problem: Flat[Problem],
    arrays: tuple[tuple[tuple[int, ...], np.dtype], ...],
    columns: tuple[tuple[str, tuple[int, ...], np.dtype], ...],
    layout: Layout,
    budget: float,
) -> tuple[Layout, jax.stages.Compiled]:
    """The largest layout up to the given one that fits the budget, and the program for it.

    `arrays` and `columns` describe the problem's arrays and one member's values.
    """
    mesh = Mesh(jax.local_devices(), ("devices",))

    def abstract(
        shape: tuple[int, ...], dtype: np.dtype, spec: PartitionSpec | None
    ) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            shape, dtype, sharding=None if spec is None else NamedSharding(mesh, spec)
        )

    devices, chunks, chunk = layout
    one_chunk = {name: abstract((chunk, *shape), dtype, None) for name, shape, dtype in columns}
    outputs = jax.eval_shape(_for_a_chunk(task), problem, one_chunk)
    # A batch is held on the device, on the host and while it is reduced.
    member_bytes = 4 * 8 * sum(leaf.size for leaf in jax.tree.leaves((one_chunk, outputs))) / chunk
    shared = jax.tree.unflatten(
        jax.tree.structure(problem), [abstract(*each, _ALL) for each in arrays]
    )
    while True:
        most = max(1, int(budget / 2 / member_bytes / devices))
        chunk = min(chunk, most)
        layout = Layout(devices, min(chunks, most // chunk), chunk)
        members = {name: abstract(layout + shape, dtype, _EACH) for name, shape, dtype in columns}
        program = jax.jit(functools.partial(on_devices, task, mesh))
        compiled = program.lower(shared, members, abstract((), np.dtype("int32"), _ALL)).compile()
        scratch = devices * getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)
        if scratch <= budget / 2 or chunk == 1:
            return layout, compiled
        chunk = max(1, int(chunk / max(scratch / (budget / 2), 2)))
