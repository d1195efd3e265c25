"""The lines that the message of a solution gains when the horizon is infinite."""

import numpy as np
from jaxtyping import Array

from jaxfish.core.text import number
from jaxfish.models.contract import Model

_MOST_LISTED, _ACCURATE = 12, 3e-4


def settled_line(time: Array, rest: Array | None, error: Array | None) -> list[str]:
    if rest is None or error is None:
        return []
    levels = [*map(number, np.asarray(rest)[:_MOST_LISTED]), *["..."] * (len(rest) > _MOST_LISTED)]
    return [
        f"That is the whole present value, to within about {number(error, 1)}. By time "
        f"{number(time[-1], 3)} the path has settled at {', '.join(levels)}."
    ]


def accuracy_notes(value: Array, error: Array | None) -> list[str]:
    if error is None or not float(error) > _ACCURATE * abs(float(value)):
        return []
    return [f"The value may be off by {number(error, 1)}; raise intervals past 256 to cut that."]


def rival_notes(values: list[float], has_doubt: bool) -> list[str]:
    """`values` are those of the locally best paths to other steady states."""
    notes = []
    if values:
        notes.append(
            f"To settle at another steady state earns {', '.join(number(x, 6) for x in values[:3])}"
            "; thresholds finds the starts from which that is better."
        )
    if has_doubt:
        notes.append(
            "Another steady state is also locally optimal, and may be better. The search for a "
            "path to it failed, or was skipped because of start or explore=False."
        )
    return notes


def unsettled_notes(model: Model, time: np.ndarray, state: np.ndarray) -> list[str]:
    """What the path does instead of settling, judged by the state that moves most."""
    is_inside = (time >= 0.2 * time[-1]) & (time <= 0.8 * time[-1])
    time, inside = time[is_inside], state[is_inside]
    if len(time) < 2 or not np.isfinite(inside).all():
        return []
    size = np.abs(inside).max(axis=0)
    index = np.argmax(np.ptp(inside, axis=0) / np.where(size > 0, size, 1))
    name, path = model.states[index], inside[:, index]
    is_high = path > (path.max() + path.min()) / 2
    rises = time[1:][is_high[1:] & ~is_high[:-1]]
    if len(rises) >= 2:
        return [
            f"It is a cycle: {name} swings between about {number(path.min(), 3)} and "
            f"{number(path.max(), 3)}, with a period near {number(np.median(np.diff(rises)), 2)}."
        ]
    if abs(path[-1]) > 100 * max(abs(path[0]), abs(state[0, index])):
        return [f"It seems that {name} grows for ever."]
    return [f"At time {number(time[-1], 3)}, {name} is still changing."]
