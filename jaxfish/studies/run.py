"""`ensemble`: one task over many parameter sets, on every device and host."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxfish.core.errors import InputError, whole_number
from jaxfish.core.status import is_traced
from jaxfish.core.text import progress_bar
from jaxfish.models.features import admit
from jaxfish.models.problem import Problem, is_endless, position, require_problem
from jaxfish.studies.bands import Bins, Tallies, Tally, exact_band
from jaxfish.studies.checkpoint import Arrays, Checkpoint, require_storable_names
from jaxfish.studies.design import DEFAULT_SIZE, MAX_MEMBERS, Factors, Vary, count, take
from jaxfish.studies.fingerprints import fingerprints, identity
from jaxfish.studies.hosts import exchange
from jaxfish.studies.result import Ensemble
from jaxfish.studies.runner import BIN_PILOT, Runner, pilot
from jaxfish.studies.tasks import SEED, make_task, member_seeds

_ONE_START = (
    "the finished members of this checkpoint were each solved from one start, and may hold a worse "
    "local optimum than optimize finds; use another folder to solve them again"
)


def ensemble(
    problem: Problem,
    vary: Vary | None,
    task: str | Callable[..., Any] = "simulate",
    *,
    size: int | None = None,
    design: str = "sobol",
    seed: int = 0,
    outputs: Sequence[str] | None = None,
    quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    checkpoint: str | os.PathLike[str] | None = None,
    memory: float = 512,
    chunk: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Ensemble:
    """Run one task for many parameter sets, each with its own status.

    Args:
        problem: The problem whose parameters are varied. Each set of values is one member.
        vary: For each parameter's name, a distribution or a column of values; or a data frame.
            Each element of a vector is drawn on its own. Columns are the rows of one table.
            A tuple of names takes a multivariate distribution. A simulation with noise needs none.
        task: "simulate", "optimize", "equilibria", "steady-state", or a JAX function from a
            problem to an array or a dict of arrays, which may hold a "status".
        size: The number of members. Default: the table's rows, or else 1,024. For a grid, the
            points along each distribution (21).
        design: "sobol", "lhs" (Latin hypercube), "random", "grid" for every combination, or
            "map" for a grid that is evenly spaced and includes the ends of each range.
        seed: For the design, and for each member's own noise.
        outputs: The outputs wanted. Fewer can be much faster. Default: all.
        quantiles: The levels of the bands and of the summary.
        checkpoint: A folder for finished batches. The same call resumes from it.
        memory: Megabytes for the batch in hand. Members' own values and results come on top.
        chunk: Members computed together on a device. Default: tuned to the task and device.
        progress: Show a bar on standard error once the run has taken a few seconds.
        options: For the task's verb, such as `substeps` and `integrator`.
            Give `optimize` its method as `solver`, and `simulate` a rule as `policy`.

    Returns:
        An `Ensemble`, with each member's `parameters`, `outputs` and `status`, and the `bands`.

    Example:
        >>> problem = load_scenario("lake-albert-effort").problem.set(floor=6.5)
        >>> vary = {"r": Uniform(0.8, 1.2, relative=True), "K3": LogNormal(9.36, 0.1)}
        >>> ensemble(problem, vary, size=4096).outputs["final_state"].shape
        (4096, 3)
    """
    require_problem(problem)
    if is_traced(problem):
        raise InputError("ensemble cannot run inside jit, vmap or grad: vmap the verb itself")
    levels = tuple(float(level) for level in np.atleast_1d(quantiles))
    if not levels or not all(0 < level < 1 for level in levels):
        raise InputError(f"quantiles must lie between 0 and 1, not {quantiles!r}")
    budget = 2**20 * whole_number("memory", memory, 1, 10**7)
    chunk = None if chunk is None else whole_number("chunk", chunk, 1, 10**7)
    chosen = make_task(task, outputs, options)
    if chosen.verb:
        admit(chosen.verb, problem)
    is_random, seed = chosen.is_random(problem), whole_number("seed", seed, 0, 2**63)
    factors = None if is_random and (vary is None or not len(vary)) else Factors(problem, vary)
    members = parameters = {} if factors is None else factors.sample(design, size, seed)
    if is_random:
        size = (
            count(members)
            if members
            else whole_number("size", size or DEFAULT_SIZE, 1, MAX_MEMBERS)
        )
        members = members | {SEED: member_seeds(seed, size)}
    if is_endless(problem) or any(
        position(problem, name)[0] == ("horizon",) for name in parameters
    ):
        chosen = chosen.without_paths(outputs)
    store = None if checkpoint is None else Checkpoint(checkpoint)
    if store is not None:
        chosen = dataclasses.replace(chosen, has_nested_noise=store.format > 1)
        if store.outputs and "residual" not in store.outputs and not outputs and chosen.outputs:
            # The checkpoint is from a release in which an optimum's residual was not an output.
            earlier = tuple(name for name in chosen.outputs if name != "residual")
            chosen = dataclasses.replace(chosen, outputs=earlier)
        if store.format == 1 and chosen.name == "optimize" and "explore" not in options:
            warnings.warn(_ONE_START, stacklevel=2)
    earlier_substeps = store.substeps if store else None
    evaluate = Runner(chosen, problem, members, chunk, budget, earlier_substeps, has_bands=True)

    total, shapes, paths, bins = count(members), evaluate.shapes, evaluate.paths, {}
    if evaluate.need_bins:
        sample = evaluate(pilot(members, BIN_PILOT))
        is_ok = sample["status"] == 0
        bins = {
            name: Bins.around(sample[name] if is_ok.all() else sample[name][is_ok])
            for name in paths
        }

    def reduced(rows: slice) -> Arrays:
        if not bins:
            return evaluate(take(members, rows))
        found = evaluate.tallying(take(members, rows), own := Tallies(bins))
        for name, sums in own.sums.items():
            found |= {f"{name}.{field}": value for field, value in sums._asdict().items()}
        return found

    # Hosts may differ in their devices, but must cut the members into the same batches.
    capacities = exchange({"capacity": np.array([evaluate.capacity], np.int32)})
    batch = min(
        -(-total // jax.process_count()), *(int(each["capacity"][0]) for each in capacities)
    )
    if store is not None:
        require_storable_names(shapes)
        known_by = identity(problem, members, evaluate), fingerprints(problem, members, evaluate)
        batch = store.begin(*known_by, batch)
    kept: Arrays = {}
    tallies = Tallies(bins)
    with progress_bar(total, chosen.name, "member", progress and not jax.process_index()) as bar:
        for rows, found in _batches(reduced, total, batch, store):
            for name in bins:
                tallies.add(name, Tally(*(found.pop(f"{name}.{field}") for field in Tally._fields)))
            for name, values in found.items():
                if len(values) == total:
                    kept[name] = values
                    continue
                if name not in kept:
                    kept[name] = np.empty((total, *shapes[name]), values.dtype)
                kept[name][rows] = values
            bar.update(rows.stop - rows.start)

    status = kept.pop("status")
    chosen.explain(problem, status)
    bands = {
        name: tallies.sums[name].band(bins[name], levels)
        if bins
        else exact_band(kept.pop(name)[status == 0], levels)
        for name in paths
    }
    return Ensemble(
        parameters=parameters,
        outputs={name: kept[name] for name in chosen.outputs or kept if name in kept},
        bands=bands,
        status=status,
        problem=problem,
        levels=levels,
        task=chosen.name,
        design=design,
        seed=int(seed),
        distributions=() if factors is None else tuple(factors.distributions.items()),
        substeps=evaluate.substeps,
        _integrator=chosen.integrator,
        _has_noise=is_random,
    )


def _batches(
    compute: Callable[[slice], Arrays], total: int, batch: int, store: Checkpoint | None
) -> Iterator[tuple[slice, Arrays]]:
    """Every batch in order, on every process. Each process computes or loads its own share."""
    spans = [slice(start, min(start + batch, total)) for start in range(0, total, batch)]
    processes = jax.process_count()
    for first in range(0, len(spans), processes):
        # A process with no batch left repeats the last, to have the right shapes to exchange.
        index = min(first + jax.process_index(), len(spans) - 1)
        found = None if store is None else store.load(index)
        if found is None:
            found = compute(spans[index])
            if store is not None:
                store.save(index, found)
        shares = exchange(found)
        yield from zip(spans[first : first + processes], shares, strict=False)
