"""What `advise` returns."""

from jaxfish.advice import wording
from jaxfish.advice.findings import Findings
from jaxfish.core.text import table


class Advice(Findings):
    """Harvest advice for one stock. Read `warnings` before its numbers.

    Attributes:
        status: Converged; infeasible if not even a closure brings the risk under the cap;
            or else what failed.
        strategies: Each strategy's performance. Empty if the stock could not be fitted.
        steady_state: The optimal steady state of the point estimates, with its landing tax.
        catch_options: Each with its `name`, `catch`, `F`, `biomass` and `risk` in the coming year.
        rebuilding_year: For a stock near or below the limit, the year from whose start the cap
            on risk holds; else None.
        fit, bootstrap, retrospective, checklist: The assessment.
        sensitivity: The observation-error fit, if the advice chose the state-space one.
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
            tables = (
                wording.options_table(self),
                wording.comparison(self),
                wording.fits_table(self),
            )
            lines += [line for each in tables if each[1] for line in ("", table(*each))]
        return "\n".join(lines)
