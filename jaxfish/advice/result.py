"""What `advise` returns."""

from jaxfish.advice import wording
from jaxfish.advice.findings import Findings
from jaxfish.core.text import table


class Advice(Findings):
    """Harvest advice for one stock. Read `warnings` before its numbers.

    Attributes:
        status: Converged; infeasible if no policy holds the cap; or else what failed.
        strategies: Each strategy's performance. Empty if the stock could not be fitted.
        steady_state: The optimal steady state of the point estimates, with its landing tax.
        fit, bootstrap, retrospective: The assessment.
        terms: The economics and assumptions asked for.
        fit_options: The keywords given for the fit.
    """

    @property
    def message(self) -> str:
        return wording.headline(self)

    def _summary(self) -> str:
        lines = [f"Warning: {text}" for text in self.warnings]
        lines += [self.message, *wording.explanation(self)]
        if self.strategies:
            lines += ["", table(*wording.comparison(self))]
        return "\n".join(lines)
