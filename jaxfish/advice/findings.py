"""What the assessment and the comparison of strategies found, and the choice that follows."""

from typing import Any

import numpy as np

from jaxfish.advice.strategies import NO_FISHING, STATUS_QUO, Strategy
from jaxfish.advice.terms import Terms
from jaxfish.analysis.steady_state import SteadyState
from jaxfish.core.status import Result, Status
from jaxfish.fit.bootstrap import Bootstrap
from jaxfish.fit.diagnostics import WIDE
from jaxfish.fit.result import Fit
from jaxfish.fit.retrospective import Retrospective

_TIE = 0.01
_UNKNOWN_SIZE = (
    "The data do not pin down the size of the stock, so no change in catch can rest on them, and "
    "the stock's status, the comparison and its risks are unreliable."
)


def is_size_known(fit: Fit, bootstrap: Bootstrap | None) -> bool:
    intervals = [
        fit.intervals()["msy"],
        *([] if bootstrap is None else [bootstrap.interval("msy")]),
    ]
    return all(high <= WIDE * low for low, high in intervals)


class Findings(Result):
    """The numbers of an `Advice`, which documents them."""

    status: Any
    strategies: tuple[Strategy, ...]
    steady_state: SteadyState | None
    fit: Fit
    bootstrap: Bootstrap | None
    retrospective: Retrospective | None
    terms: Terms
    fit_options: dict[str, Any]

    @property
    def recommended(self) -> Strategy | None:
        """The most valuable strategy that holds the cap; no fishing if none does.

        Of those within 1% of that value, it is the one with the steadiest catches. If the data
        leave the size of the stock open, only the status quo may be advised.
        """
        sound = [
            each
            for each in self.strategies
            if each.holds_cap and each.present_value > 0
            if self.knows_size or each.name == STATUS_QUO
        ]
        closed = next((each for each in self.strategies if each.name == NO_FISHING), None)
        is_undecided = not self.knows_size and self.status != Status.INFEASIBLE
        most = max((each.present_value for each in sound), default=0)
        return min(
            (each for each in sound if each.present_value >= (1 - _TIE) * most),
            key=lambda each: (round(each.catch_variability, 2), -each.present_value),
            default=None if is_undecided else closed,
        )

    @property
    def knows_size(self) -> bool:
        """Whether the data pin down MSY. If not, the risks and the tax mean little."""
        return is_size_known(self.fit, self.bootstrap)

    @property
    def next_catch(self) -> float:
        """The coming year's catch under the recommended strategy."""
        return np.nan if self.recommended is None else self.recommended.next_catch

    @property
    def tax(self) -> float:
        """The tax on each unit landed that would hold an open-access fleet at the steady state."""
        rest = self.steady_state
        return float(rest.tax[0]) if rest is not None and rest.ok else np.nan

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt this advice, with the gravest first."""
        parts = [
            part for part in (self.fit, self.bootstrap, self.retrospective) if part is not None
        ]
        found = [text for part in parts for text in part.warnings]
        if self.strategies and not self.knows_size:
            found.insert(0, _UNKNOWN_SIZE)
        found += [
            f"The tuning of the {each.name} ended as {each.status.label.replace('_', ' ')}, so a "
            "better one may exist. Its figures are those of the settings shown."
            for each in self.strategies
            if self.knows_size and each.status not in (Status.CONVERGED, Status.INFEASIBLE)
        ]
        return tuple(found)
