"""What the assessment and the comparison of strategies found, and the choice that follows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxfish.advice.options import CatchOption
from jaxfish.advice.strategies import NO_FISHING, STATUS_QUO, Strategy, choose
from jaxfish.advice.terms import Terms
from jaxfish.control.steady_state import SteadyState
from jaxfish.core.status import Result
from jaxfish.fitting.bootstrap import Bootstrap
from jaxfish.fitting.checklist import Checklist
from jaxfish.fitting.diagnostics import WIDE
from jaxfish.fitting.result import Fit
from jaxfish.fitting.retrospective import Retrospective

_UNKNOWN_SIZE = (
    "The data do not pin down the size of the stock, so no change in catch can rest on them, and "
    "the stock's status, the comparison and its risks are unreliable."
)


def is_size_known(fit: Fit, bootstrap: Bootstrap | None) -> bool:
    intervals = [
        fit._estimate.interval("msy", 0.95),
        *([] if bootstrap is None else [bootstrap.interval("msy")]),
    ]
    return all(high <= WIDE * low for low, high in intervals)


class Findings(Result):
    """The numbers of an `Advice`, which documents them."""

    status: Any
    fit: Fit
    terms: Terms
    fit_options: dict[str, Any]
    strategies: tuple[Strategy, ...] = ()
    catch_options: tuple[CatchOption, ...] = ()
    rebuilding_year: int | None = None
    steady_state: SteadyState | None = None
    bootstrap: Bootstrap | None = None
    retrospective: Retrospective | None = None
    checklist: Checklist | None = None
    sensitivity: Fit | None = None
    _notes_on_fit: tuple[str, ...] = ()

    @property
    def year(self) -> int:
        """The year that the advice is for."""
        return int(self.fit.band("biomass").time[-1])

    @property
    def recommended(self) -> Strategy | None:
        """The most valuable strategy within the caps on risk and on the catch; else no fishing.

        Of those within 1% of that value, it is the one with the steadiest catches. If the data
        leave the size of the stock open, only the status quo may be advised.
        """
        named = {each.name: each for each in self.strategies}
        if not named or self.knows_size:
            return choose(self.strategies) or named.get(NO_FISHING)
        return choose([named[STATUS_QUO]])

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
        parts = (self.fit, self.checklist, self.bootstrap, self.retrospective)
        found = [_UNKNOWN_SIZE] * bool(self.strategies and not self.knows_size)
        found += [
            *self._notes_on_fit,
            *self._low_peaks(),
            *(text for p in parts if p is not None for text in p.warnings),
        ]
        found += [
            f"The tuning of the {each.name} ended as {each.status.label.replace('_', ' ')}, so a "
            "better one may exist. Its figures are those of the settings shown."
            for each in self.strategies
            if each.has_failed
        ]
        return tuple(found)

    def _low_peaks(self) -> Iterator[str]:
        """A vague shape admits stocks that are below the limit and yet above their own Bmsy."""
        if self.bootstrap is None or "shape" not in self.fit._estimate.standard_errors:
            return
        today, values = self.bootstrap.draws["initial"], self.bootstrap.values
        share = np.mean((values["bmsy"] < today) & (today < self.terms.limit * values["K"]))
        if share > self.terms.risk / 2:
            yield (
                f"In {share:.0%} of the draws the stock is below the limit now and yet above its "
                "Bmsy, because the data allow a production curve that peaks so low. That raises "
                "every risk. If it is implausible here, fix the shape or narrow its prior."
            )
