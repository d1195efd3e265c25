"""What `optimize_feedback` returns."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from jaxfish.core.status import Result, Status
from jaxfish.core.text import number, table
from jaxfish.models.contract import is_noisy
from jaxfish.models.features import notes_on
from jaxfish.models.problem import Problem
from jaxfish.policies.rules import Rule

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_MESSAGES = {
    Status.NOT_CONVERGED: "Not converged: further training still gains. Raise steps.",
    Status.UNBOUNDED: (
        "Not converged: the profit still rises after a control's range was widened many times. "
        "Give that control a cost, or a nearer bound."
    ),
    Status.INFEASIBLE: "No rule found holds the cap on risk. Raise it, or lower the floor.",
}


@dataclasses.dataclass(frozen=True)
class Candidate:
    """One kind of rule, trained, on futures that played no part in training or choosing it.

    Attributes:
        objective, objective_error: Mean discounted profit, and its standard error.
        shortfall, shortfall_error: What it gives up against the chosen rule, on the same futures.
        risk, risk_error: The share of futures that fall below a floor; NaN if there is none.
        status: How its training ended.
    """

    policy: Rule
    objective: float
    objective_error: float
    shortfall: float
    shortfall_error: float
    risk: float
    risk_error: float
    status: Status


class Feedback(Result):
    """The best rule found. It is a local optimum, within its kind.

    Attributes:
        policy: The rule: `policy(t, state)` gives the control.
        objective, objective_error, risk, risk_error: As in `rules`.
        rules: Each kind that was trained, with these fields and its `shortfall`.
        time: The grid times.
        state, control: [level, time, ...]: the quantiles `levels` of the futures under the rule.
        status: Converged means that further training gained under 0.1%, or two standard errors.
        problem: What was solved.
        cap, paths: The cap on risk, or None; and how many fresh futures there were.
    """

    policy: Rule
    objective: float
    objective_error: float
    risk: float
    risk_error: float
    rules: dict[str, Candidate]
    time: np.ndarray
    state: np.ndarray
    control: np.ndarray
    status: Any
    problem: Problem
    cap: float | None = eqx.field(static=True)
    paths: int = eqx.field(static=True)
    _is_uncertain: bool = eqx.field(static=True)
    _switches: tuple[str, ...] = eqx.field(static=True)
    levels: tuple[float, ...] = eqx.field(static=True, default=LEVELS)

    @property
    def message(self) -> str:
        status, notes = Status(int(self.status)), notes_on("optimize_feedback", self.problem)
        if not (is_noisy(self.problem.model) or self._is_uncertain):
            notes = [*notes, "Nothing here is random, so optimize can solve for the best schedule."]
        return " ".join([_MESSAGES.get(status, status.message), *self._switches, *notes])

    def _summary(self) -> str:
        money = self.problem.model.units.get("money", "")
        acting = "once an interval" if self.policy.holds else "continuously"
        lines = [
            f"feedback: {self.message}",
            f"The best rule is the {self.policy.kind}, acting {acting}.",
            f"Expected discounted profit: {number(self.objective, 6)} {money}".rstrip()
            + f" (standard error {number(self.objective_error, 2)}; {self.paths:,} fresh paths)",
        ]
        has_risk = np.isfinite(self.risk)
        if has_risk:
            cap = "" if self.cap is None else f", against a cap of {self.cap:g}"
            lines.append(f"Risk of falling below a floor: {self.risk:.4f}{cap}")
        rows = [
            [
                kind,
                number(each.objective, 6),
                f"{number(each.shortfall, 3)} ({number(each.shortfall_error, 1)})",
                *[f"{each.risk:.4f}"] * int(has_risk),
                each.status.label,
            ]
            for kind, each in self.rules.items()
        ]
        headers = ["rule", "profit", "gives up (error)", *["risk"] * int(has_risk), "status"]
        simple = [
            f"{kind}: {each.policy}" for kind, each in self.rules.items() if kind != "network"
        ]
        return "\n".join([*lines, "", table(headers, rows), "", *simple]).rstrip()

    def __repr__(self) -> str:
        return self._summary()
