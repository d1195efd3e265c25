"""The part of each control's bounds that a policy is scaled to.

A bound may be a large number that is only meant to be out of the way, and then it must not change
the answer. So the range begins at the control's natural size, and widens if a rule presses on it.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxfish.models.problem import Problem
from jaxfish.models.scales import control_scale

# This many times a heavy use of a control is close to an instant harvest of the initial stock.
_FIRST_REACHES, _WIDENING = 2, 4
# A rule presses on an end if it is within this share of the range from it, for this share of the
# discounted time. A shorter spell leaves little to gain.
_NEAR, _PRESSING = 0.02, 0.05


class ControlRange(NamedTuple):
    """The part of the bounds within which a policy is sought."""

    lower: np.ndarray
    upper: np.ndarray


def control_range(problem: Problem) -> ControlRange:
    """The range that suits the initial state."""
    scale = jax.device_get(eqx.filter_jit(control_scale)(problem))
    ends = scale.origin + _FIRST_REACHES * np.sort([scale.reach, scale.reverse], axis=0)
    return ControlRange(*np.clip(ends, problem.lower, problem.upper))


def widened(problem: Problem, within: ControlRange, control: np.ndarray) -> ControlRange | None:
    """Move out each end that is short of its bound and that `control`, [interval, control, future],
    presses on. None if there is no such end."""
    ends, width = np.array(within), within.upper - within.lower
    times = np.linspace(0, problem.horizon, len(control), endpoint=False)
    is_near = np.abs(control - ends[:, None, :, None]) <= _NEAR * width[:, None]
    share = np.average(is_near.mean(axis=-1), axis=1, weights=np.exp(-problem.discount * times))
    moves = (share > _PRESSING) * np.array([[-1], [1]]) * (_WIDENING - 1) * width
    # An end at zero is where a control rests, and the equations may be undefined beyond it.
    wider = np.clip(ends + moves * (ends != 0), problem.lower, problem.upper)
    return None if np.array_equal(wider, ends) else ControlRange(*wider)
