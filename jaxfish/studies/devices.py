"""Running a task for a batch of members on this process's devices, within a memory budget."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfish.kernels.flat import Flat
from jaxfish.kernels.mesh import for_a_mesh
from jaxfish.models.problem import Problem
from jaxfish.studies.design import Members, count, take
from jaxfish.studies.tasks import SEED, Task

# An accelerator wants many more members at a time than a core's cache holds.
_ACCELERATOR_FACTOR = 512
_EACH, _ALL = PartitionSpec("devices"), PartitionSpec()


def _traced_chunk(task: Task, static: Problem, arrays: Any, members: Any, chunk: int) -> Any:
    """The jaxpr of a task for `chunk` members, and the shapes of its outputs."""
    chunked = {
        name: jax.ShapeDtypeStruct((chunk, *leaf.shape[3:]), leaf.dtype)
        for name, leaf in members.items()
    }
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arrays)
    return jax.make_jaxpr(_for_a_chunk(task, Flat.of(static)), return_shape=True)(shapes, chunked)


@functools.lru_cache(maxsize=64)
def _for_a_chunk(task: Task, static: Any) -> Callable[..., Members]:
    def compute(arrays: Problem, values: Members) -> Any:
        own = {name: value for name, value in values.items() if name != SEED}
        return task(eqx.combine(arrays, static.tree).set(**own), values.get(SEED))

    return jax.jit(jax.vmap(compute, (None, 0)))


def kernel(task: Task, static: Problem, mesh: Mesh) -> Callable[..., Members]:
    """(problem's arrays, members as [device, chunk, member], chunks in use) -> outputs, alike.

    The count of chunks is a value and not a shape, so one program serves ensembles of any size.
    """

    def run(arrays: Problem, members: Members, used: jax.Array) -> Members:
        _, chunks, chunk = next(iter(members.values())).shape[:3]
        # Traced here, since Lineax's checks of shape fail under a mesh.
        traced, shapes = _traced_chunk(task, static, arrays, members, chunk)
        run_chunk = for_a_mesh(traced)

        def on_device(arrays: Problem, members: Members, used: jax.Array) -> Members:
            def fill(index: jax.Array, outputs: list[jax.Array]) -> list[jax.Array]:
                own = jax.tree.leaves((arrays, jax.tree.map(lambda leaf: leaf[0, index], members)))
                found = run_chunk(*own)
                return [a.at[0, index].set(b) for a, b in zip(outputs, found, strict=True)]

            blank = [jnp.zeros((1, chunks, *each.shape), each.dtype) for each in traced.out_avals]
            outputs = jax.lax.fori_loop(0, used, fill, blank)
            return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

        # Diffrax's loops do not pass the check on values that vary across devices.
        return jax.shard_map(
            on_device, mesh=mesh, in_specs=(_ALL, _EACH, _ALL), out_specs=_EACH, check_vma=False
        )(arrays, members, used)

    return run


class Program:
    """A task compiled for the local devices. Call it on any number of members."""

    def __init__(
        self, task: Task, problem: Problem, members: Members, chunk: int | None, budget: float
    ) -> None:
        arrays, static = eqx.partition(problem, eqx.is_array)
        self._arrays = jax.tree.map(_as_jax_takes_it, arrays)
        self._mesh = Mesh(jax.local_devices(), ("devices",))
        self._dtype = jnp.result_type(float)
        is_cpu = jax.default_backend() == "cpu"
        if chunk is None:
            share = 2 ** int(np.ceil(np.log2(max(count(members) / self._mesh.size, 8))))
            chunk = min(task.lanes(problem) * (1 if is_cpu else _ACCELERATOR_FACTOR), share)
        chunks = max(task.batch // max(chunk, task.chunk // 2), 1)
        shapes = (
            tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(self._arrays)),
            tuple((name, values.shape[1:]) for name, values in members.items()),
        )
        self._room, self._compiled = _compile(
            task,
            Flat.of(static),
            jax.tree.structure(self._arrays),
            shapes,
            (self._mesh.size, chunks if is_cpu else 1, chunk),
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

        outputs = self._compiled(self._arrays, jax.tree.map(spread, members), np.int32(used))
        return jax.tree.map(collect, outputs)


def _as_jax_takes_it(leaf: Any) -> Any:
    """In the precision in force. Booleans, integers and random keys keep their kind."""
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    return np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))


@functools.lru_cache(maxsize=64)
def _compile(
    task: Task,
    static: Any,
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

    arrays = structure.unflatten([abstract(shape, _ALL, own) for shape, own in shapes[0]])
    devices, chunks, chunk = room
    one = {name: jax.ShapeDtypeStruct((1, 1, 1, *shape), dtype) for name, shape in shapes[1]}
    outputs = _traced_chunk(task, static.tree, arrays, one, chunk)[1]
    # A batch is held on the device, on the host and while it is reduced.
    numbers = sum(leaf.size for leaf in jax.tree.leaves(outputs)) / chunk
    member_bytes = 4 * 8 * (numbers + sum(leaf.size for leaf in one.values()))
    while True:
        most = max(1, int(budget / 2 / member_bytes / devices))
        chunk = min(chunk, most)
        room = (devices, min(chunks, most // chunk), chunk)
        members = {name: abstract(room + shape, _EACH) for name, shape in shapes[1]}
        lowered = jax.jit(kernel(task, static.tree, mesh)).lower(
            arrays, members, abstract((), _ALL, np.int32)
        )
        compiled = lowered.compile()
        excess = (
            devices * getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0) / (budget / 2)
        )
        if excess <= 1 or chunk == 1:
            return room, compiled
        chunk = max(1, int(chunk / max(excess, 2)))
