"""Running a task for a batch of members on this process's devices, within a memory budget."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfish.ensemble.design import Members, count, take
from jaxfish.ensemble.tasks import Task
from jaxfish.models.problem import Problem

# An accelerator wants many more members at a time than a core's cache holds.
_ACCELERATOR_FACTOR = 512
_EACH, _ALL = PartitionSpec("devices"), PartitionSpec()


def kernel(task: Task, static: Problem, mesh: Mesh) -> Callable[..., Members]:
    """(problem's arrays, members as [device, chunk, member], chunks in use) -> outputs, alike.

    The count of chunks is a value and not a shape, so one program serves ensembles of any size.
    """

    def on_device(arrays: Problem, members: Members, used: jax.Array) -> Members:
        problem = eqx.combine(arrays, static)
        compute = jax.vmap(lambda values: task(problem.set(**values)))
        room = next(iter(members.values())).shape[:2]
        shapes = jax.eval_shape(compute, jax.tree.map(lambda leaf: leaf[0, 0], members))

        def fill(index: jax.Array, outputs: Members) -> Members:
            found = compute(jax.tree.map(lambda leaf: leaf[0, index], members))
            return jax.tree.map(lambda whole, part: whole.at[0, index].set(part), outputs, found)

        blank = jax.tree.map(lambda leaf: jnp.zeros(room + leaf.shape, leaf.dtype), shapes)
        return jax.lax.fori_loop(0, used, fill, blank)

    # Diffrax's loops do not pass the check on values that vary across devices.
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(_ALL, _EACH, _ALL), out_specs=_EACH, check_vma=False
    )


class Program:
    """A task compiled for the local devices. Call it on any number of members."""

    def __init__(
        self, task: Task, problem: Problem, members: Members, chunk: int | None, budget: float
    ) -> None:
        self._arrays, static = eqx.partition(problem, eqx.is_array)
        self._mesh = Mesh(jax.local_devices(), ("devices",))
        self._dtype = jnp.result_type(float)
        is_cpu = jax.default_backend() == "cpu"
        if chunk is None:
            share = 2 ** int(np.ceil(np.log2(max(count(members) / self._mesh.size, 8))))
            chunk = min(task.chunk * (1 if is_cpu else _ACCELERATOR_FACTOR), share)
        shapes = (
            tuple(leaf.shape for leaf in jax.tree.leaves(self._arrays)),
            tuple((name, values.shape[1:]) for name, values in members.items()),
        )
        self._room, self._compiled = _compile(
            task,
            static,
            jax.tree.structure(self._arrays),
            shapes,
            (self._mesh.size, task.chunks_per_batch if is_cpu else 1, chunk),
            self._mesh,
            self._dtype,
            budget,
        )
        self.capacity = int(np.prod(self._room))
        self.shapes = {name: leaf.shape[3:] for name, leaf in self._compiled.out_info.items()}

    def __call__(self, members: Members) -> Members:
        starts = range(0, count(members), self.capacity)
        parts = [self._batch(take(members, slice(s, s + self.capacity))) for s in starts]
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *p: np.concatenate(p), *parts)

    def _batch(self, members: Members) -> Members:
        size, (devices, _, chunk) = count(members), self._room
        used = -(-size // (devices * chunk))

        def spread(values: np.ndarray) -> np.ndarray:
            if size == self.capacity:
                return values.reshape(self._room + values.shape[1:]).astype(self._dtype, copy=False)
            # The last member stands in for the missing ones, so that no lane is given nonsense.
            rows = np.minimum(np.arange(devices * used * chunk), size - 1)
            whole = np.zeros(self._room + values.shape[1:], self._dtype)
            whole[:, :used] = values[rows.reshape(devices, used, chunk)]
            return whole

        def collect(output: jax.Array) -> np.ndarray:
            shards = sorted(output.addressable_shards, key=lambda shard: shard.index[0].start or 0)
            joined = np.concatenate([np.asarray(shard.data)[0, :used] for shard in shards])
            return joined.reshape(-1, *joined.shape[2:])[:size]

        arrays = jax.tree.map(lambda leaf: np.asarray(leaf, self._dtype), self._arrays)
        outputs = self._compiled(arrays, jax.tree.map(spread, members), np.int32(used))
        return jax.tree.map(collect, outputs)


@functools.lru_cache(maxsize=64)
def _compile(
    task: Task,
    static: Problem,
    structure: Any,
    shapes: Any,
    room: tuple[int, int, int],
    mesh: Mesh,
    dtype: Any,
    budget: float,
) -> tuple[tuple[int, int, int], Any]:
    """The program, and the [device, chunk, member] shape at which it fits the budget."""

    def abstract(shape: tuple[int, ...], spec: PartitionSpec, dtype: Any = dtype) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype, sharding=NamedSharding(mesh, spec))

    arrays = structure.unflatten([abstract(shape, _ALL) for shape in shapes[0]])
    one = {name: abstract(shape, _ALL) for name, shape in shapes[1]}
    outputs = jax.eval_shape(lambda a, v: task(eqx.combine(a, static).set(**v)), arrays, one)
    # A batch is held on the device, on the host and while it is reduced.
    member_bytes = 4 * 8 * sum(leaf.size for leaf in jax.tree.leaves((one, outputs)))
    devices, chunks, chunk = room
    while True:
        most = max(1, int(budget / 2 / member_bytes / devices))
        chunk = min(chunk, most)
        room = (devices, min(chunks, most // chunk), chunk)
        members = {name: abstract(room + shape, _EACH) for name, shape in shapes[1]}
        lowered = jax.jit(kernel(task, static, mesh)).lower(
            arrays, members, abstract((), _ALL, np.int32)
        )
        compiled = lowered.compile()
        excess = (
            devices * getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0) / (budget / 2)
        )
        if excess <= 1 or chunk == 1:
            return room, compiled
        chunk = max(1, int(chunk / max(excess, 2)))
