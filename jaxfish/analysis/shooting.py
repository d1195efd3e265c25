"""Periodic orbits by multiple shooting, and their Floquet multipliers.

An orbit is cut into segments of equal duration, which are the lanes of one roll-out. Newton's
method then joins the end of each to the start of the next. Short segments keep that well
conditioned, however unstable the orbit is. It runs in NumPy around one compiled program.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfish.analysis.system import FixedControl, between, trace_share
from jaxfish.core.precision import epsilon
from jaxfish.integration.advance import Stepping
from jaxfish.integration.fields import point_shapes
from jaxfish.integration.roll_out import Policy, System, roll_out, start_from
from jaxfish.kernels.flat import Flat
from jaxfish.kernels.kernel import kernel
from jaxfish.kernels.lanes import add_lane
from jaxfish.models.contract import known_catch
from jaxfish.models.signs import behaviour_at_zero

SEGMENTS, STEPS = 32, 32
# Each step of Newton's method takes every segment's derivative in every state.
MOST_STATES = 24
_NEWTON_STEPS, _MOST_REPEATS = 16, 128
# An orbit is taken for an equilibrium if it strays less than this share of its own size.
LEAST_AMPLITUDE = 1e-4


class Cycle(NamedTuple):
    """A periodic orbit. With pulses, it is a cycle of the states just after each pulse.

    Attributes:
        period: The time that one turn takes.
        stable: Whether nearby paths approach it, including those with a trace of an absent stock.
        lowest, highest: The range of each state.
        mean_catch: What is taken from each state per unit time, or NaN where that is not known.
        multipliers: The factors by which small shocks grow in one turn, largest first. The factor
            of 1, for a shock along the orbit, is left out.
        state: Points of the orbit at equal steps of time, through one turn.
    """

    period: float
    stable: bool
    lowest: np.ndarray
    highest: np.ndarray
    mean_catch: np.ndarray
    multipliers: np.ndarray
    state: np.ndarray


def flow(
    system: FixedControl, state: Float[Array, "states lanes"], duration: Float[Array, " lanes"]
) -> tuple[Float[Array, "steps states lanes"], Bool[Array, " lanes"]]:
    """The state after each of `STEPS` equal steps, and whether any of them was too long."""

    def rates(system: FixedControl, t: Array, state: Array, control: Array) -> tuple[Array, None]:
        return jnp.asarray(system.rate(state), float), None

    own = add_lane(system)
    field = kernel(rates, own, *point_shapes(system.model), lanes=state.shape[-1])
    reaches_zero = ~np.array(behaviour_at_zero(system.model).is_multiplicative)[:, None]
    rolled = System(field, error_scale=reaches_zero * own.scale)
    times = duration * np.linspace(0, 1, STEPS + 1)[:, None]
    start, stepping = start_from(rolled, state, own.control), Stepping(substeps=1)
    end, path = roll_out(
        rolled, times, Policy(), start, stepping=stepping, save=lambda carry: carry.state
    )
    return path, end.is_inaccurate


Ends = tuple[FixedControl, FixedControl]


@jax.jit
def _flow_with_slopes(ends: Flat[Ends], inputs: Array) -> tuple[Array, Array]:
    """Each lane's path, and the derivatives of its end as [input, state, lane].

    The rows of `inputs` are the states, the duration and the share of the way between the `ends`.
    """

    def path_of(inputs: Array) -> tuple[Array, Array]:
        path, _ = flow(between(*ends.tree, inputs[-1, 0]), inputs[:-2], inputs[-2])
        return path[-1], path

    def along(direction: Array) -> tuple[Array, Array]:
        change = jnp.broadcast_to(direction[:, None], inputs.shape)
        return jax.jvp(path_of, (inputs,), (change,), has_aux=True)[1:]

    slopes, path = jax.vmap(along, out_axes=(0, None))(jnp.eye(len(inputs)))
    return path, slopes


@jax.jit
def _rates_and_catches(ends: Flat[Ends], share: Array, states: Array) -> tuple[Array, Array]:
    system = between(*ends.tree, share)
    catch = functools.partial(system.model.catch, jnp.zeros(()), control=system.control)
    return jax.vmap(system.rate)(states), jax.vmap(catch)(states)


def _peaks(states: np.ndarray) -> np.ndarray:
    """The top of the parabola through each state's highest point and its two neighbours."""
    rows = (states.argmax(axis=0) + np.array([[-1], [0], [1]])) % len(states)
    before, top, after = np.take_along_axis(states, rows, axis=0)
    bend = 2 * top - before - after
    return top + (after - before) / np.where(bend > 0, 8 * bend, np.inf) * (after - before)


def _least_squares(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """By a sparse factorisation, since each segment meets only the next. It is very slightly
    damped, because the matrix is singular among the closed orbits round a centre."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    damping = epsilon() ** 0.55 * np.eye(len(matrix))
    saddle = sparse.csc_array(np.block([[damping, matrix], [matrix.T, -damping]]))
    return spsolve(saddle, np.append(target, 0 * target))[len(matrix) :]


def along_branch(jacobian: np.ndarray, heading: np.ndarray) -> np.ndarray:
    """The unit vector that keeps the gaps closed, given a direction that is near it."""
    direction = _least_squares(np.vstack([jacobian, heading]), np.append(0 * jacobian[:, 0], 1))
    return direction / np.linalg.norm(direction)


class _Shot(NamedTuple):
    """The segments from a point.

    Attributes:
        path: The state after each step, as [repeat, step, state, segment].
        by_state: Each segment's Jacobian, as [segment, end state, first state].
        by_rest: The derivatives of its end in its duration and in the share.
    """

    path: np.ndarray
    by_state: np.ndarray
    by_rest: np.ndarray


class Shooting:
    """The orbits with one set of survivors, in the systems between two that differ in a parameter.

    A *point* holds the survivors at the start of each segment, then the logarithm of the period,
    and then the share of the way from one system to the other. Stocks are in logarithms, so that a
    deep trough is as well resolved as a peak. The segments' entries are divided by the root of
    their number, so that the distance between two points is a mean over the orbit.
    """

    def __init__(self, ends: Ends, face: np.ndarray) -> None:
        self.face, self.scale = face, np.asarray(ends[0].scale)
        self.is_signed, self._all_signed = ends[0].signed[face], ends[0].signed
        self.repeats = 1  # Each segment takes this many times `STEPS`.
        self._ends, self._model = Flat.of(ends), ends[0].model

    def point(self, nodes: np.ndarray, period: float, share: float) -> np.ndarray:
        return np.append(self._coordinates(nodes), [np.log(period), share])

    def _coordinates(self, nodes: np.ndarray) -> np.ndarray:
        scaled = (nodes / self.scale)[:, self.face]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.is_signed, scaled, np.log(scaled)) / SEGMENTS**0.5

    def _per_unit(self, nodes: np.ndarray) -> np.ndarray:
        """The change in each survivor for a unit change in its coordinate."""
        return np.where(self.is_signed, self.scale[self.face], nodes[:, self.face]) * SEGMENTS**0.5

    def nodes(self, point: np.ndarray) -> np.ndarray:
        """The start of each segment, with a trace of each absent stock."""
        own = point[:-2].reshape(SEGMENTS, -1) * SEGMENTS**0.5
        nodes = np.full((SEGMENTS, self.face.size), trace_share())
        nodes[:, self.face] = np.where(self.is_signed, own, np.exp(np.minimum(own, 300)))
        return nodes * self.scale

    def swing(self, point: np.ndarray) -> np.ndarray:
        """The part of a point that varies round the orbit. Its length is the amplitude."""
        own = point[:-2].reshape(SEGMENTS, -1)
        return np.append(own - own.mean(axis=0), [0, 0])

    def _shoot(self, point: np.ndarray, repeats: int) -> _Shot:
        state, count = self.nodes(point).T, self.face.size
        rest = np.outer([np.exp(point[-2]) / SEGMENTS / repeats, point[-1]], np.ones(SEGMENTS))
        paths, by_state, by_rest = [], np.eye(count), np.zeros((count, 2))
        for _ in range(repeats):
            path, slopes = map(np.asarray, _flow_with_slopes(self._ends, np.vstack([state, rest])))
            own, direct = np.split(slopes.T, [count], axis=-1)
            by_state, by_rest = own @ by_state, own @ by_rest + direct * [1 / repeats, 1]
            state = path[-1]
            paths.append(path)
        return _Shot(np.array(paths), by_state, by_rest)

    @np.errstate(all="ignore")
    def _linearised(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gap after each segment, and its derivatives in the point."""
        shot, nodes, count = self._shoot(point, self.repeats), self.nodes(point), self.face.sum()
        ends, order = shot.path[-1, -1].T, np.arange(SEGMENTS)
        gaps = self._coordinates(ends) - np.roll(self._coordinates(nodes), -1, axis=0)
        rows = 1 / self._per_unit(ends)[..., None]
        own = shot.by_state[:, self.face][..., self.face] * self._per_unit(nodes)[:, None]
        matrix = np.zeros((SEGMENTS, count, SEGMENTS, count))
        matrix[order, :, order], matrix[order, :, np.roll(order, -1)] = rows * own, -np.eye(count)
        rest = rows * shot.by_rest[:, self.face] * [np.exp(point[-2]) / SEGMENTS, 1]
        return gaps.ravel(), np.hstack([matrix.reshape(gaps.size, -1), rest.reshape(-1, 2)])

    def _phase(self, point: np.ndarray) -> np.ndarray:
        """The direction in which a point only slides along its own orbit."""
        own = point[:-2].reshape(SEGMENTS, -1)
        velocity = np.append(np.roll(own, -1, axis=0) - np.roll(own, 1, axis=0), [0, 0])
        return velocity / (np.linalg.norm(velocity) or 1)

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """Of the gaps and of the condition that the orbit does not slide."""
        return np.vstack([self._linearised(point)[1], self._phase(point)])

    def correct(self, guess: np.ndarray, normal: np.ndarray) -> np.ndarray | None:
        """The orbit on the plane through `guess` with this normal, or None if none is near."""
        point, planes = guess, np.array([self._phase(guess), normal])
        for _ in range(_NEWTON_STEPS):
            gaps, matrix = self._linearised(point)
            if not np.isfinite(matrix).all() or not np.isfinite(gaps).all():
                return None
            values, matrix = np.append(gaps, planes @ (point - guess)), np.vstack([matrix, planes])
            step = _least_squares(matrix, -values)
            length = np.linalg.norm(step)
            point = point + step / max(1, 2 * length)
            if np.linalg.norm(self.swing(point)) < LEAST_AMPLITUDE or point[-2] < guess[-2] - 2:
                return None
            if max(length, np.linalg.norm(gaps)) < epsilon() ** 0.35:
                return point
        return None

    def refine(self, point: np.ndarray, tolerance: float = 1e-7) -> bool:
        """Take enough steps for the orbits near this point, and say whether that was possible."""
        while self.repeats <= _MOST_REPEATS:
            with np.errstate(all="ignore"):
                coarse, fine = (
                    self._coordinates(self._shoot(point, factor * self.repeats).path[-1, -1].T)
                    for factor in (1, 2)
                )
                if np.linalg.norm(coarse - fine) < max(tolerance, 100 * epsilon()):
                    return True
            self.repeats *= 2
        return False

    @np.errstate(all="ignore")
    def _multipliers(self, shot: _Shot, ends: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        """Shocks along the orbit are taken out at the end of every segment, since in a product over
        the whole turn they would swamp a small multiplier."""
        unit = np.where(ends * ~self._all_signed > 0, ends, self.scale)
        # The later columns of Q, in the QR factors of a vector, are at right angles to it.
        across = np.linalg.qr(np.nan_to_num(velocities / unit)[..., None], "complete")[0][..., 1:]
        jacobians = shot.by_state * np.roll(unit, 1, axis=0)[:, None] / unit[..., None]
        factors = across.swapaxes(1, 2) @ jacobians @ np.roll(across, 1, axis=0)
        product = functools.reduce(lambda total, each: each @ total, factors)
        values = np.linalg.eigvals(np.nan_to_num(product).clip(-1e300, 1e300)).astype(complex)
        return values[np.argsort(-np.abs(values))]

    def cycle(self, point: np.ndarray) -> Cycle:
        shot = self._shoot(point, self.repeats)
        blocks = shot.path.transpose(3, 0, 1, 2).reshape(self.repeats, -1, self.face.size)
        found = [_rates_and_catches(self._ends, point[-1], block) for block in blocks]
        rates, catches = (np.concatenate(part) for part in zip(*found, strict=True))
        states = np.concatenate(blocks) * self.face
        ends = slice(self.repeats * STEPS - 1, None, self.repeats * STEPS)
        multipliers = self._multipliers(shot, states[ends], rates[ends] * self.face)
        return Cycle(
            period=float(np.exp(point[-2])),
            stable=bool(np.abs(multipliers[0]) < 1),
            lowest=-_peaks(-states) + 0.0,
            highest=_peaks(states),
            # Over a whole period, the plain mean of equal steps is as exact as the steps are.
            mean_catch=np.where(known_catch(self._model), catches.mean(axis=0) * self.face, np.nan),
            multipliers=multipliers,
            state=states[:: self.repeats],
        )
