"""Running a task for a batch of members on this process's devices, within a memory budget."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from jaxfish.kernels import backend
from jaxfish.kernels.flat import Flat
from jaxfish.kernels.mesh import traced_for_a_mesh
from jaxfish.kernels.whole import computed_once
from jaxfish.kernels.xla_flags import options_for_a_mesh
from jaxfish.models.problem import Problem
from jaxfish.studies.bands import Bins, Tallies, Tally, blank_tally, finished, with_lanes
from jaxfish.studies.design import Members, count, take
from jaxfish.studies.tasks import SEED, Outputs, Task

# An accelerator wants many more members at a time than a core's cache holds.
_ACCELERATOR_FACTOR = 8192
_FEWEST_CHUNKS = 4
AllBins = dict[str, Bins]
_EACH, _ALL = PartitionSpec("devices"), PartitionSpec()


class Layout(NamedTuple):
    """The leading axes of a batch. Each device works through its chunks one after another."""

    devices: int
    chunks: int
    chunk: int


class Form(NamedTuple):
    """All that a compiled program depends on. Two problems of one structure count as equal.

    Attributes:
        arrays: The shape and the type of each of the problem's arrays.
        columns: The name, the shape and the type of each of a member's values.
    """

    task: Task
    problem: Flat[Problem]
    arrays: tuple[tuple[tuple[int, ...], np.dtype], ...]
    columns: tuple[tuple[str, tuple[int, ...], np.dtype], ...]
    layout: Layout


@functools.lru_cache(maxsize=64)
def _for_a_chunk(task: Task) -> Callable[[Flat[Problem], Outputs], Outputs]:
    def compute(problem: Flat[Problem], values: Outputs) -> Outputs:
        own = {name: value for name, value in values.items() if name != SEED}
        return task(problem.tree.set(**own), values.get(SEED))

    return jax.jit(jax.vmap(compute, (None, 0)))


def on_devices(
    task: Task, mesh: Mesh, problem: Flat[Problem], members: Outputs, size: Array, bins: AllBins
) -> tuple[Outputs, dict[str, Tally]]:
    """The outputs of the first `size` members, which fill equally many chunks on each device.
    Members and outputs are in a `Layout`. A path that has `bins` is tallied while it is in the
    cache, and each device gives its tally in place of it.

    `size` is a value and not a shape, so one program serves ensembles of many sizes.
    """
    devices, chunks, chunk = next(iter(members.values())).shape[:3]
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[2:], leaf.dtype), members)
    run_chunk, shapes = traced_for_a_mesh(_for_a_chunk(task), problem, one)

    def on_device(problem: Flat[Problem], members: Outputs, size: Array, bins: AllBins) -> PyTree:
        used = -(-size // (devices * chunk))

        def fill(index: Array | int, so_far: PyTree) -> PyTree:
            (outputs, sums), own = so_far, jax.tree.map(lambda leaf: leaf[0, index], members)
            found, first = (
                run_chunk(problem, own),
                (jax.lax.axis_index("devices") * used + index) * chunk,
            )
            is_ok = (found["status"] == 0) & (first + jnp.arange(chunk) < size)
            # XLA would repeat all the checks behind the status at every point of the path.
            is_ok = computed_once(is_ok) if bins else is_ok
            return {name: outputs[name].at[0, index].set(found[name]) for name in outputs}, {
                name: with_lanes(sums[name], bins[name], jnp.moveaxis(found[name], 0, -1), is_ok)
                for name in bins
            }

        kept = {name: like for name, like in shapes.items() if name not in bins}
        blank = jax.tree.map(lambda like: jnp.zeros((1, chunks, *like.shape), like.dtype), kept)
        start = blank, {name: blank_tally(each, chunk) for name, each in bins.items()}
        # A loop whose length is not known in advance makes a GPU wait for the host.
        outputs, sums = fill(0, start) if chunks == 1 else jax.lax.fori_loop(0, used, fill, start)
        return outputs, jax.tree.map(
            lambda x: x[None], {n: finished(sums[n], bins[n]) for n in bins}
        )

    # Diffrax's loops do not pass the check on values that vary across devices.
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(_ALL, _EACH, _ALL, _ALL), out_specs=_EACH, check_vma=False
    )(problem, members, size, bins)


class Program:
    """A task for the local devices, compiled at its first use. Call it on any number of members.

    Args:
        members: Their columns' shapes, and their number, decide the layout.
        chunk, budget: The members at a time on a device, or None; and the most bytes to use.
        tallied: The paths that it tallies, and does not return.
        most: The most members that a call is expected to bring, if that is fewer than `members`.
    """

    def __init__(
        self,
        task: Task,
        problem: Problem,
        members: Members,
        chunk: int | None,
        budget: float,
        tallied: tuple[str, ...] = (),
        most: int | None = None,
    ) -> None:
        self._problem = jax.tree.map(_as_jax_takes_it, Flat.of(problem))
        self._dtype, devices, total = (
            jnp.result_type(float),
            jax.local_device_count(),
            count(members),
        )
        is_cpu, total = not backend.is_for_an_accelerator(), min(total, most or total)
        if chunk is None:
            share = 2 ** int(np.ceil(np.log2(max(total / devices, 8))))
            chunk = min(task.lanes(problem) * (1 if is_cpu else _ACCELERATOR_FACTOR), share)
        chunks = max(task.batch // max(chunk, task.chunk // 2), 1) if is_cpu else 1
        # Room that is not used must still be cleared, so a small ensemble gets less of it.
        while chunks >= 8 * _FEWEST_CHUNKS and total <= devices * chunk * (chunks // 8):
            chunks //= 8
        arrays = tuple((leaf.shape, leaf.dtype) for leaf in self._problem.arrays)
        columns = tuple((name, values.shape[1:], self._dtype) for name, values in members.items())
        self._form = Form(task, self._problem, arrays, columns, Layout(devices, chunks, chunk))
        self._options = budget, tallied

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of one member's outputs."""
        return {name: leaf.shape[1:] for name, leaf in _chunk_shapes(self._form)[1].items()}

    @functools.cached_property
    def _compiled(self) -> tuple[Layout, jax.stages.Compiled]:
        return _compile(self._form, *self._options)

    @property
    def capacity(self) -> int:
        return math.prod(self._compiled[0])

    def __call__(self, members: Members, tallies: Tallies | None = None) -> Members:
        starts, size = range(0, count(members), self.capacity), self.capacity
        parts = [self._batch(take(members, slice(at, at + size)), tallies) for at in starts]
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *p: np.concatenate(p), *parts)

    def _batch(self, members: Members, tallies: Tallies | None) -> Members:
        size, (layout, compiled) = count(members), self._compiled
        used = -(-size // (layout.devices * layout.chunk))

        def spread(values: np.ndarray) -> np.ndarray:
            if size == self.capacity:
                return values.reshape(layout + values.shape[1:]).astype(self._dtype, copy=False)
            whole = np.zeros(
                (layout.devices, self.capacity // layout.devices, *values.shape[1:]), self._dtype
            )
            for device, own in enumerate(whole[:, : used * layout.chunk]):
                part = values[device * len(own) : (device + 1) * len(own)]
                # The last member stands in for the missing ones, so that no lane is given nonsense.
                own[: len(part)], own[len(part) :] = part, values[-1]
            return whole.reshape(layout + values.shape[1:])

        def by_device(output: Array) -> list[np.ndarray]:
            shards = sorted(output.addressable_shards, key=lambda shard: shard.index[0].start or 0)
            return [np.asarray(shard.data)[0] for shard in shards]

        def collect(output: Array) -> np.ndarray:
            joined = np.concatenate([part[:used] for part in by_device(output)])
            return joined.reshape(-1, *joined.shape[2:])[:size]

        bins = (
            {} if tallies is None else jax.tree.map(lambda x: x.astype(self._dtype), tallies.bins)
        )
        outputs, sums = compiled(self._problem, jax.tree.map(spread, members), np.int32(size), bins)
        for name, tally in sums.items():
            for own in zip(*map(by_device, tally), strict=True):
                assert tallies is not None
                tallies.add(name, Tally(*own))
        return jax.tree.map(collect, outputs)


def _as_jax_takes_it(leaf: Array) -> Array | np.ndarray:
    """In the precision in force. Booleans, integers and random keys keep their kind."""
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    return np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))


@functools.lru_cache(maxsize=64)
def _chunk_shapes(form: Form) -> tuple[Outputs, Outputs]:
    """Of a chunk's members and of its outputs."""
    size = form.layout.chunk
    members: Any = {
        name: jax.ShapeDtypeStruct((size, *shape), kind) for name, shape, kind in form.columns
    }
    return members, jax.eval_shape(_for_a_chunk(form.task), form.problem, members)


def lowered(form: Form, tallied: tuple[str, ...], mesh: Mesh) -> jax.stages.Lowered:
    """The program for the devices of `mesh`, ready to compile."""

    def abstract(shape: tuple[int, ...], dtype: DTypeLike, spec: PartitionSpec = _ALL) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype, sharding=NamedSharding(mesh, spec))

    arrays, outputs = [abstract(*each) for each in form.arrays], _chunk_shapes(form)[1]
    members = {
        name: abstract(form.layout + shape, kind, _EACH) for name, shape, kind in form.columns
    }
    bins = {
        n: Bins(*[abstract(outputs[n].shape[1:], outputs[n].dtype)] * len(Bins._fields))
        for n in tallied
    }
    problem = jax.tree.unflatten(jax.tree.structure(form.problem), arrays)
    program = jax.jit(functools.partial(on_devices, form.task, mesh))
    return program.lower(problem, members, abstract((), np.int32), bins)


@functools.lru_cache(maxsize=64)
def _compile(
    form: Form, budget: float, tallied: tuple[str, ...]
) -> tuple[Layout, jax.stages.Compiled]:
    """The largest layout up to the form's own that fits the budget, and the program for it."""
    mesh, (devices, chunks, chunk) = Mesh(jax.local_devices(), ("devices",)), form.layout
    members, outputs = _chunk_shapes(form)
    kept = [*members.values(), *(like for name, like in outputs.items() if name not in tallied)]
    # A batch is held on the device, on the host and while it is reduced.
    member_bytes = 4 * 8 * sum(leaf.size for leaf in kept) / chunk
    while True:
        most = max(1, int(budget / 2 / member_bytes / devices))
        chunk = min(chunk, most)
        layout = Layout(devices, min(chunks, most // chunk), chunk)
        compiled = lowered(form._replace(layout=layout), tallied, mesh).compile(
            options_for_a_mesh()
        )
        scratch = devices * getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)
        if scratch <= budget / 2 or chunk == 1:
            return layout, compiled
        chunk = max(1, int(chunk / max(scratch / (budget / 2), 2)))
