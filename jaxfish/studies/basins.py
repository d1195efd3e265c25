"""`basins`: which equilibrium or cycle the starts in a box lead to."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.analysis.cycles import distance_to, find_cycles, is_same, jacobian_at, usual_sizes
from jaxfish.analysis.equilibria import Equilibria, equilibria
from jaxfish.analysis.period_map import as_continuous
from jaxfish.analysis.shooting import MOST_STATES, Cycle
from jaxfish.analysis.system import system_of
from jaxfish.core.errors import InputError, whole_number
from jaxfish.core.precision import epsilon
from jaxfish.core.status import Result, Status, is_traced
from jaxfish.core.text import number, table
from jaxfish.integration.steps import STEP_FAILURES, fastest_rate
from jaxfish.integration.trajectory import MANY_STATES
from jaxfish.models.contract import is_pulsed, labelled
from jaxfish.models.features import admit, notes_on
from jaxfish.models.problem import Problem, signed_mask, start_range, with_settings
from jaxfish.models.signs import behaviour_at_zero
from jaxfish.studies.design import unit_sample
from jaxfish.studies.run import ensemble

_STEPS, _PULSES, _ROUNDS = 1024, 128, 64
_LONGEST = 0.3  # The longest step, times the model's fastest rate.
# A path has reached an equilibrium within the first of these shares of each state's size, and a
# cycle within the second share of its range.
_AT_EQUILIBRIUM, _ON_CYCLE = 1e-4, 0.01
_UNSETTLED, _FAILED = -1, -2
_EVIDENCE = (
    "This is evidence and not proof: a small basin can lie between the starts, and nothing is "
    "known of starts outside the box."
)


class Attractor(NamedTuple):
    """Where some of the starts lead.

    Attributes:
        kind: "equilibrium" or "cycle".
        share: The share of all the starts that reach it.
        state: The equilibrium, or the mean state over the cycle.
        cycle: The `Cycle`, or None for an equilibrium.
    """

    kind: str
    share: float
    state: np.ndarray
    cycle: Cycle | None


class Basins(Result):
    """Where many starts lead under a constant control.

    Attributes:
        attractors: Each equilibrium or cycle that was reached, with its `share`, largest first.
        unsettled: The share of the starts that were still moving when they were given up.
        failed: The share whose paths could not be followed, as when they run off to infinity.
        starts: The state that each path began from.
        reached: For each, its index in `attractors`; or -1 if unsettled, or -2 if failed.
        box: The name and the range of each state that was varied.
        equilibria: All the equilibria, including those that nothing reaches.
        status: A `Status` code.
        problem: What was analysed.
    """

    attractors: tuple[Attractor, ...]
    starts: np.ndarray
    reached: np.ndarray
    equilibria: Equilibria
    status: Array
    problem: Problem
    box: tuple[tuple[str, float, float], ...] = eqx.field(static=True)

    @property
    def unsettled(self) -> float:
        return float(np.mean(self.reached == _UNSETTLED))

    @property
    def failed(self) -> float:
        return float(np.mean(self.reached == _FAILED))

    def _notes(self) -> list[str]:
        notes = [_EVIDENCE]
        if self.unsettled:
            notes.append(
                "Some starts have not settled: they may be slow, chaotic, on closed orbits that "
                "attract nothing, or on a line of equilibria."
            )
        if self.failed:
            notes.append("Some paths could not be followed: they may run off to infinity.")
        return notes + notes_on("basins", self.problem)

    def _summary(self) -> str:
        model = self.problem.model
        box = ", ".join(
            f"{name} from {number(low)} to {number(high)}" for name, low, high in self.box
        )
        names = [labelled(model, name) for name in model.states[:MANY_STATES]]
        rows = [
            [title_of(each), f"{each.share:.2%}", *_ranges(each)[: len(names)]]
            for each in self.attractors
        ]
        for title, share in (("not settled", self.unsettled), ("not followed", self.failed)):
            rows += [[title, f"{share:.2%}", *[""] * len(names)]] * (share > 0)
        return "\n".join(
            [
                f"Where {len(self.starts):,} starts lead, with {box}.",
                *(self._notes() if self.ok else [self.message]),
                "",
                table(["reaches", "share", *names], rows),
            ]
        )


def title_of(attractor: Attractor) -> str:
    cycle = attractor.cycle
    return "equilibrium" if cycle is None else f"cycle of period {number(cycle.period, 5)}"


def _ranges(attractor: Attractor) -> list[str]:
    if (cycle := attractor.cycle) is None:
        return [number(level) for level in attractor.state]
    pairs = zip(cycle.lowest, cycle.highest, strict=True)
    return [f"{number(low, 4)} to {number(high, 4)}" for low, high in pairs]


def basins(
    problem: Problem, box: Mapping[str, tuple[float, float]], *, size: int = 4096, seed: int = 0
) -> Basins:
    """Follow many starts under the problem's constant `control`, and count where they settle.

    The starts run as one ensemble, for as long as they need: the problem's horizon plays no part.
    It does not run under `jit` or `vmap`.

    Args:
        problem: What to analyse. States that `box` does not name start at its `initial`.
        box: The lowest and the highest start of each state to vary, by name.
        size: The number of starts, which are spread evenly by a Sobol sequence.
        seed: For that sequence.

    Returns:
        A `Basins`. It is evidence of global stability, and not a proof.

    Example:
        >>> found = basins(load_scenario("clark").problem, {"stock": (0, 80)})
        >>> [round(each.share, 2) for each in found.attractors]
        [0.77, 0.23]
    """
    admit("basins", problem)
    if is_traced(problem):
        raise InputError("basins cannot run under jit, vmap or grad")
    if not isinstance(box, Mapping) or not box:
        raise InputError("basins needs the range of at least one state, such as {'x': (0, 1)}")
    ranges = [start_range(problem, name, ends) for name, ends in box.items()]
    if len({index for index, *_ in ranges}) < len(ranges):
        raise InputError("basins was given two ranges for the same state")
    size = whole_number("size", size, 1, 1_000_000)
    starts = np.tile(np.asarray(problem.initial), (size, 1))
    for (index, low, high), shares in zip(
        ranges, unit_sample("sobol", size, len(ranges), seed).T, strict=True
    ):
        starts[:, index] = low + shares * (high - low)
    found = equilibria(problem)
    paths = _Paths(found, starts)
    paths.run()
    counts = np.bincount(paths.reached[paths.reached >= 0], minlength=len(paths.attractors))
    order = np.argsort(-counts, kind="stable")
    place = np.append(np.argsort(order), [_FAILED, _UNSETTLED])
    return Basins(
        attractors=tuple(
            paths.attractors[i]._replace(share=float(counts[i] / size)) for i in order if counts[i]
        ),
        starts=starts,
        reached=place[paths.reached],
        equilibria=found,
        status=jnp.int32(Status.NON_FINITE if np.all(paths.reached == _FAILED) else 0),
        problem=problem,
        box=tuple((problem.model.states[index], low, high) for index, low, high in ranges),
    )


class _Paths:
    """The starts, each followed in rounds until it has reached an attractor."""

    def __init__(self, found: Equilibria, starts: np.ndarray) -> None:
        self.problem, self.starts, self.state = found.problem, starts, starts.copy()
        self.rests = np.asarray(found.state)[: int(found.count)]
        self.is_stable = np.asarray(found.stable)[: len(self.rests)]
        self.scale = usual_sizes(self.problem, self.rests)
        system = system_of(as_continuous(self.problem))
        self.can_invade = [
            np.diagonal(jacobian_at(system, rest)) > 0 if not is_stable else False
            for rest, is_stable in zip(self.rests, self.is_stable, strict=True)
        ]
        self.is_map = is_pulsed(self.problem.model)
        self.reached = np.full(len(starts), _UNSETTLED)
        self.attractors = [Attractor("equilibrium", 0, rest, None) for rest in self.rests]
        self._add(found.cycles)

    def _add(self, cycles: list[Cycle]) -> None:
        for cycle in cycles:
            if not any(each.cycle and is_same(cycle, each.cycle) for each in self.attractors):
                self.attractors.append(Attractor("cycle", 0, cycle.state.mean(axis=0), cycle))

    def run(self) -> None:
        problem, steps = self.problem, _PULSES if self.is_map else _STEPS
        if self.is_map:
            longest = steps * float(problem.model.period)
        else:
            rate = np.median([fastest_rate(problem, state) for state in self.starts[:9]])
            longest = steps * _LONGEST / (rate or 1)
        problem = with_settings(problem, horizon=longest, intervals=steps)
        spans = np.full(len(self.starts), longest)
        for turn in range(_ROUNDS // 4 if self.is_map else _ROUNDS):
            (moving,) = np.nonzero(self.reached == _UNSETTLED)
            if not moving.size:
                return
            # Each member's steps are made shorter or longer by its horizon, which compiles nothing.
            vary = {"problem.initial": self.state[moving], "problem.horizon": spans[moving]}
            run = ensemble(
                problem, vary, outputs=["final_state"], noise=False, chunk=128, progress=False,
                substeps=None if self.is_map else 1,
            )  # fmt: skip
            is_ok, ends = run.status == 0, run.outputs["final_state"]
            self._judge(moving[is_ok], ends[is_ok], spans[moving[is_ok]] >= longest / 64)
            self.state[moving[is_ok]] = ends[is_ok]
            may_retry = np.isin(run.status, STEP_FAILURES) & (spans[moving] > 1e-9 * longest)
            self.reached[moving[~is_ok & ~(may_retry & (not self.is_map))]] = _FAILED
            if not self.is_map:
                spans[moving] *= np.where(is_ok, 1.6, 0.25)
            # The starts that are slow to settle may be on a cycle that the search has missed.
            left = self.state[self.reached == _UNSETTLED]
            if turn in (6, 24) and left.size and problem.initial.size <= MOST_STATES:
                self._add(find_cycles(self.problem, self.rests, left).cycles)

    def _judge(self, members: np.ndarray, ends: np.ndarray, is_long: np.ndarray) -> None:
        """Note the attractor that each member has reached, if it has."""
        model, before = self.problem.model, self.state[members]
        is_signed = signed_mask(model)
        is_rare = ~is_signed & (ends < _AT_EQUILIBRIUM * self.scale)
        # A stock that is zero from the start, or that a fixed catch has emptied, cannot invade.
        is_barred = (self.starts[members] == 0) | behaviour_at_zero(model).is_exhaustible
        is_barred &= ends == 0
        # Any other rare stock that is rising, or that rounding has emptied, may yet return.
        is_leaving = is_barred | ((ends < before) & (ends > 0))
        reached = np.full(len(members), _UNSETTLED)
        self.reached[members[np.any(np.abs(ends) > 1e12 * self.scale, axis=1)]] = _FAILED
        for index, (_, _, state, cycle) in enumerate(self.attractors):
            is_absent = ~is_signed & (state == 0)
            is_stable = cycle.stable if cycle else self.is_stable[index : index + 1].any()
            has_left = is_leaving | is_stable
            if index < len(self.rests):
                has_left = is_barred | ~np.asarray(self.can_invade[index])
            has_gone = np.all(~is_absent | (is_rare & has_left), axis=1)
            if cycle is None:
                unit = np.where(is_absent | is_signed, self.scale, state)
                gaps = [np.max(np.abs(each - state) / unit, axis=1) for each in (before, ends)]
            else:
                gaps = [distance_to(cycle, each, self.is_map) for each in (before, ends)]
            near = _AT_EQUILIBRIUM if cycle is None or self.is_map else _ON_CYCLE
            # A path may pass close to what is unstable, so it must have stayed for a whole round.
            has_stayed = (gaps[0] < near) & is_long & (is_barred.any(axis=1) | (cycle is None))
            reached[has_gone & (gaps[1] < near) & (is_stable | has_stayed)] = index
        # A fixed catch makes rests that are no roots, and a large model's list may lack some.
        change = np.abs(ends - before) / np.where(is_signed | is_rare, self.scale, ends)
        is_still = np.all((change < max(1e-9, epsilon())) & (~is_rare | is_leaving), axis=1)
        for member in np.flatnonzero(is_still & is_long & (reached == _UNSETTLED)):
            state = np.where(is_rare[member], 0, ends[member])
            known = [
                index
                for index, each in enumerate(self.attractors)
                if not each.cycle
                and np.all(np.abs(each.state - state) < _AT_EQUILIBRIUM * self.scale)
            ]
            if not known and len(self.attractors) < len(self.rests) + 64:
                known.append(len(self.attractors))
                self.attractors.append(Attractor("equilibrium", 0, state, None))
            reached[member] = known[0] if known and known[0] >= len(self.rests) else _UNSETTLED
        self.reached[members[reached >= 0]] = reached[reached >= 0]
