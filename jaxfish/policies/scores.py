"""A rule's plain, unsmoothed results on many futures."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfish.core.status import Status
from jaxfish.integration.paths import feedback_policy
from jaxfish.policies.evaluation import Evaluator, Futures
from jaxfish.policies.rules import Rule
from jaxfish.policies.training import drawn, key_for

_MOST_FAILED = 0.01
_MOST_KEPT = 4_000_000  # Paths are kept until their states have this many numbers.


class Score(NamedTuple):
    """The last axis of each array is the futures'.

    Attributes:
        value, fell, status: Each future's profit, whether it fell below a floor, and its status.
        state, control: The paths of the first futures.
        cap: The cap on risk, or None.
    """

    value: np.ndarray
    fell: np.ndarray
    status: np.ndarray
    state: np.ndarray
    control: np.ndarray
    cap: float | None

    @property
    def excess_risk(self) -> float:
        if not np.isfinite(self.value).all():
            return np.inf
        return 0.0 if self.cap is None else max(self.fell.mean() - self.cap, 0)

    @property
    def rank(self) -> tuple[float, float]:
        """Higher is better. Holding the cap comes before profit."""
        return -self.excess_risk, self.value.mean() if self.excess_risk < np.inf else 0

    @property
    def failure(self) -> Status:
        """Converged, unless some profit is not finite or more than a few futures failed."""
        if not np.isfinite(self.value).all():
            return Status.NON_FINITE
        failed = self.status[self.status != 0]
        return Status(int(failed[0]) if failed.size > _MOST_FAILED * self.status.size else 0)


def score(
    evaluator: Evaluator, cap: float | None, rule: Rule, futures: Futures, size: int
) -> Score:
    """On `size` futures, which is a multiple of the evaluator's own size."""
    numbers, paths = [], []
    for index in range(size // evaluator.size):
        *own, state, control = jax.device_get(_chunk(evaluator, rule, futures, np.asarray(index)))
        numbers.append(own)
        if index * state.size < _MOST_KEPT:
            paths.append((state, control))
    columns = (*zip(*numbers, strict=True), *zip(*paths, strict=True))
    value, fell, status, state, control = (np.concatenate(each, axis=-1) for each in columns)
    return Score(value, fell, status, state, control, cap)


@eqx.filter_jit
def _chunk(
    evaluator: Evaluator, rule: Rule, futures: Futures, index: ArrayLike
) -> tuple[Array, ...]:
    futures = drawn(futures, key_for(futures, index), evaluator.size)
    found = evaluator(feedback_policy(rule, futures.problem.model), futures)
    # What happens after a collapse is no part of the run.
    status = found.path.status * (evaluator.collapse is None or ~found.fell)
    return found.value, found.fell, status, found.path.state, found.path.control
