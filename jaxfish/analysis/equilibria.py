"""`equilibria`: where a model rests under a constant control, and whether it stays there."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxfish.analysis.attractors import STARTS
from jaxfish.analysis.cycles import Cycles, find_cycles
from jaxfish.analysis.lyapunov import Certificate, volterra_weights
from jaxfish.analysis.period_map import as_continuous, exponents, is_too_coarse
from jaxfish.analysis.roots import (
    MAX_STATES,
    default_slots,
    find_roots,
    is_only_followed,
    most_searched,
)
from jaxfish.analysis.shooting import MOST_STATES, Cycle
from jaxfish.analysis.stability import RouthHurwitz, jacobian_on, kind, routh_hurwitz
from jaxfish.analysis.system import refuse_seasons, system_of, varies_in_time
from jaxfish.core.errors import InputError, whole_number
from jaxfish.core.status import Status, first_status
from jaxfish.core.text import number, table
from jaxfish.kernels.lanes import frozen
from jaxfish.models.contract import has_control, is_pulsed, labelled
from jaxfish.models.features import admit, notes_on
from jaxfish.models.problem import Problem, is_valid
from jaxfish.models.result import TraceableResult
from jaxfish.models.syntax import is_name
from jaxfish.models.zones import zones_of

_MAX_PRINTED = 64
_MOST_STATES = 1000


class Equilibria(TraceableResult):
    """The isolated non-negative equilibria, fewest survivors first. Unused slots hold NaN.

    Attributes:
        state: Each equilibrium.
        eigenvalues: Those of its Jacobian, least stable first. With pulses they are the Floquet
            exponents: the logarithms of the map's multipliers, over the period.
        stable: Whether all of them have a negative real part.
        count: How many slots are used.
        complete: Whether the list is proved to be complete. If not, it comes from a search.
        has_continuum: Whether a Lotka-Volterra system has a line of roots, which is not listed.
        has_fixed_catch: Whether a catch would go on from an empty stock, were it not stopped.
        interactions: The matrix A if the system is x_i' = x_i (b_i + sum_j A_ij x_j), else NaN.
        status: A `Status` code.
        problem: What was analysed.
    """

    state: Float[Array, "slots states"]
    eigenvalues: Complex[Array, "slots states"]
    stable: Bool[Array, " slots"]
    count: Array
    complete: Array
    has_continuum: Array
    has_fixed_catch: Array
    interactions: Float[Array, "states states"]
    status: Array

    @property
    def kinds(self) -> list[str]:
        """Each equilibrium's type, such as "stable node", "saddle-focus" or "centre"."""
        used, model = self._used(self.eigenvalues), self.problem.model
        if is_pulsed(model):
            # A negative multiplier has a complex exponent, but paths alternate and do not spiral.
            is_real = np.abs(np.sin(used.imag * float(model.period))) < 1e-6
            used = np.where(is_real, used.real, used)
        return [kind(values) for values in used]

    @property
    def routh_hurwitz(self) -> list[RouthHurwitz]:
        """Each equilibrium's characteristic polynomial and Hurwitz determinants."""
        if is_pulsed(self.problem.model):
            raise InputError("the Routh-Hurwitz conditions are not for a model with pulses")
        return [routh_hurwitz(values) for values in self._used(self.eigenvalues)]

    @property
    def certificate(self) -> Certificate | None:
        """A Volterra-Lyapunov proof of global stability. None found does not mean unstable."""
        (slots,) = np.nonzero(self._used(self.stable))
        if len(slots) != 1 or not self._is_lotka_volterra:
            return None
        is_present = self._used(self.state)[slots[0]] > 0
        weights = volterra_weights(np.asarray(self.interactions, float), is_present)
        return None if weights is None else Certificate(int(slots[0]), weights)

    @property
    def cycles(self) -> list[Cycle]:
        """The isolated periodic orbits that a search finds, stable ones first. The search runs when
        this is first read."""
        return self._cycles.cycles

    @functools.cached_property
    def _cycles(self) -> Cycles:
        rests, model = self._used(self.state), self.problem.model
        if is_pulsed(model):
            # A cycle of several periods is born where a fixed point's multiplier turns or flips.
            values = self._used(self.eigenvalues)
            may_cycle = np.any((values.real >= 0) & (values.imag != 0)) or not np.any(self.stable)
        elif self._is_lotka_volterra:
            # With two such states, any closed orbits are a family round a centre.
            may_cycle = len(model.states) > 2 and self.certificate is None
        else:
            may_cycle = len(model.states) > 1
        if may_cycle and self.ok and len(model.states) <= MOST_STATES:
            return find_cycles(self.problem, rests)
        return Cycles([], has_family="centre" in self.kinds)

    def _cycle_lines(self) -> list[str]:
        (cycles, has_family, is_unfinished), model = self._cycles, self.problem.model
        lines = []
        for index, cycle in enumerate(cycles, start=1):
            columns = cycle.lowest, cycle.highest, cycle.mean_catch
            names = [labelled(model, name) for name in model.states]
            lines += [
                "",
                f"Cycle {index} is {'stable' if cycle.stable else 'unstable'}, with period "
                f"{number(cycle.period)}. Floquet multipliers: {_listed(cycle.multipliers[:6])}",
                table(
                    ["state", "lowest", "highest", "mean catch"], zip(names, *columns, strict=True)
                ),
            ]
        if has_family:
            lines += [
                "",
                "There are closed orbits that are not isolated, and these are not listed.",
            ]
        if is_unfinished:
            lines += [
                "",
                "Some paths reached no equilibrium or cycle: they may be slow or chaotic.",
            ]
        if len(model.states) > MOST_STATES:
            lines += ["", f"Cycles are not sought in a model of over {MOST_STATES} states."]
        return lines

    @property
    def message(self) -> str:
        if np.ndim(self.status) == 0 and int(self.status) == Status.NOT_CONVERGED:
            return (
                "The list is cut short: there are more equilibria than slots, or they are not "
                "isolated. Raise slots."
            )
        return super().message

    @property
    def _is_lotka_volterra(self) -> bool:
        return not np.isnan(np.asarray(self.interactions)).any()

    @property
    def _is_large(self) -> bool:
        return len(self.problem.model.states) - len(self.problem.model.signed) > MAX_STATES

    def _used(self, field: Array) -> np.ndarray:
        if np.ndim(self.status):
            raise InputError("this needs one result, not a batch: pick a member with jax.tree.map")
        return np.asarray(field)[: int(self.count)]

    def _notes(self) -> list[str]:
        model = self.problem.model
        of_map = ["These are the states just after a pulse to which each period returns."]
        return of_map * is_pulsed(model) + self._coverage() + notes_on("equilibria", self.problem)

    def _coverage(self) -> list[str]:
        if self.complete:
            return ["The list is complete: the system is Lotka-Volterra, so it was solved exactly."]
        if self.has_continuum:
            return ["The list omits any equilibria that form a line, as some do or nearly do here."]
        notes = ["The list comes from a search, which cannot prove that there are no more."]
        if is_only_followed(model := self.problem.model):
            notes = [
                f"The list may be incomplete: with over {most_searched(model)} states it holds "
                f"only where the dynamics lead from {STARTS} starts, and leaves out most unstable "
                "equilibria."
            ]
        if self.has_fixed_catch:
            notes.append(
                "A fixed catch can also empty a stock for good; set that catch to 0 to see where "
                "the others then settle."
            )
        return notes

    def _summary(self) -> str:
        model, count, stable = self.problem.model, int(self.count), self._used(self.stable)
        control = np.asarray(self.problem.control)
        policy = ", ".join(
            [*map(number, control[:MAX_STATES]), *["..."] * (control.size > MAX_STATES)]
        )
        name = model.controls[0] if control.size == 1 else model.control_symbol
        at = f" at {name if is_name(name) else model.control_symbol} = {policy}" * has_control(
            model
        )
        lines = [
            f"{count} {'equilibrium' if count == 1 else 'equilibria'}{at}; {stable.sum()} stable.",
            *(self._notes() if self.ok else [self.message]),
        ]
        states, kinds, values = self._used(self.state), self.kinds, self._used(self.eigenvalues)
        shown = range(count) if count <= _MAX_PRINTED else np.flatnonzero(stable)
        names = [labelled(model, name) for name in model.states]
        if self._is_large and (zones := zones_of(model)) is not None:
            names = [f"{labelled(zones.model, name)}, all zones" for name in zones.model.states]
            states = zones.totals(states) if count else states
        elif self._is_large:
            names = ["survivors", "least", "mean", "most"]
            states = np.c_[np.sum(states != 0, 1), states.min(1), states.mean(1), states.max(1)]
        headers = ["", *names, "kind", "max Re"]
        rows = [[i + 1, *states[i], kinds[i], number(values[i, 0].real, 4)] for i in shown]
        lines += ["", table(headers, rows)] if rows else []
        if count > _MAX_PRINTED:
            lines.append("Only the stable ones are shown.")
        for slot in [] if self._is_large else np.flatnonzero(stable):
            if is_pulsed(model):
                multipliers = np.exp(values[slot] * float(model.period))
                is_real = np.abs(multipliers.imag) < 1e-12 * np.abs(multipliers)
                listed = _listed(np.where(is_real, multipliers.real, multipliers))
                lines += ["", f"Multipliers of {slot + 1}: {listed}"]
                continue
            minors = routh_hurwitz(values[slot]).determinants
            lines += [
                "",
                f"Eigenvalues of {slot + 1}: {_listed(values[slot])}",
                f"Its Routh-Hurwitz determinants: {', '.join(number(m, 4) for m in minors)}",
            ]
        if self._is_lotka_volterra:
            lines += ["", f"Volterra-Lyapunov certificate: {_verdict(self.certificate)}"]
        return "\n".join(lines + self._cycle_lines())


def _listed(eigenvalues: np.ndarray) -> str:
    return ", ".join(
        number(value.real) + (f" +/- {number(value.imag)}i" if value.imag else "")
        for value in eigenvalues
        if value.imag >= 0
    )


def _verdict(certificate: Certificate | None) -> str:
    if certificate is None:
        return "none found."
    weights = ", ".join(number(weight, 4) for weight in certificate.weights)
    return f"{certificate.slot + 1} is globally stable, with weights {weights}."


def equilibria(problem: Problem, *, slots: int | None = None) -> Equilibria:
    """Solve dynamics(state, control) = 0 for state >= 0, at the problem's constant `control`.

    Each set of surviving states is solved exactly if the equations are Lotka-Volterra, and is
    searched from many starts otherwise. Past 12 states, only the equilibria to which the dynamics
    lead are found. It works under `jit` and `vmap`; under `grad`, states and
    eigenvalues have the derivatives that the implicit function theorem gives.

    For a model with pulses they are the fixed points of one period's map, searched up to 4 states.

    Args:
        problem: What to analyse. Its `initial` state only hints at the size of each stock.
        slots: Room for this many equilibria. Default: 2^states + 16, or 16 past 12 states.

    Returns:
        An `Equilibria`. Its `cycles` are the periodic orbits.

    Example:
        >>> found = equilibria(load_scenario("lake-victoria-tax").problem)
        >>> int(found.count), int(found.stable.sum()), found.cycles
        (20, 1, [])
    """
    admit("equilibria", problem)
    if len(problem.model.states) > _MOST_STATES:
        raise InputError(
            f"{len(problem.model.states):,} states are more than the limit of {_MOST_STATES:,} for "
            "equilibria; simulate the model to see where it settles"
        )
    slots = whole_number(
        "slots", default_slots(problem.model) if slots is None else slots, 1, 10_000
    )
    found = _equilibria(problem, as_continuous(problem), slots)
    refuse_seasons(found.status, "equilibria")
    return found


@eqx.filter_jit
def _equilibria(problem: Problem, continuous: Problem, slots: int) -> Equilibria:
    system = system_of(continuous)
    fixed = frozen(system)
    roots, typical = find_roots(fixed, slots, problem.initial == 0), fixed.typical_rate()
    is_usable = is_valid(problem) & ~varies_in_time(
        system.model.dynamics, problem, system.scale, system.control
    )
    is_found = roots.is_found & is_usable

    def examine(root: Array, face: Array, is_found: Array) -> tuple[Array, Array]:
        state = system.implicit(root, face, is_found)
        jacobian = jacobian_on(system, state, face)
        # An unused slot gets a matrix with distinct eigenvalues, so its derivatives are finite.
        is_sound = is_found & jnp.all(jnp.isfinite(jacobian))
        jacobian = jnp.where(is_sound, jacobian, np.diag(np.arange(1.0, root.size + 1)))
        values = exponents(system.model, jacobian, jnp.min(typical / fixed.scale))
        return jnp.where(is_found, state, jnp.nan), jnp.where(is_sound, values, jnp.nan)

    state, eigenvalues = jax.vmap(examine)(roots.state, roots.face, is_found)
    is_finite = jnp.all(jnp.isfinite(typical)) & jnp.all(
        ~is_found | jnp.isfinite(eigenvalues[:, 0])
    )
    is_rough = jax.vmap(lambda x: is_too_coarse(system.model, x, system.control))(state)
    status = first_status(
        (~is_usable, Status.INVALID_INPUT),
        (~is_finite, Status.NON_FINITE),
        (roots.has_overflowed, Status.NOT_CONVERGED),
        (is_rough.any(), Status.INACCURATE),
    )
    return Equilibria(
        state=state,
        eigenvalues=eigenvalues,
        stable=eigenvalues[:, 0].real < 0,
        count=jnp.sum(is_found),
        complete=(status == 0) & ~jnp.isnan(roots.interactions[0, 0]) & ~roots.has_continuum,
        has_continuum=roots.has_continuum,
        has_fixed_catch=jnp.any(fixed.flux_at_zero(fixed.scale, jnp.asarray(fixed.signed)) < 0),
        interactions=roots.interactions,
        status=status,
        problem=problem,
    )
