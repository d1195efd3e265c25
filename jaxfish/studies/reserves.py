"""`reserves`: what it costs to close zones to fishing, and what the stocks gain."""

from typing import Any

import numpy as np

from jaxfish.core.errors import InputError
from jaxfish.core.status import Result, Status
from jaxfish.core.text import number, table
from jaxfish.models.contract import labelled
from jaxfish.models.features import admit, notes_on
from jaxfish.models.problem import Problem
from jaxfish.models.zones import Zones, require_closable, zones_of
from jaxfish.studies.result import Ensemble, worst_status
from jaxfish.studies.run import ensemble

_MOST_PRINTED = 12


class Reserves(Result):
    """The optimal fishery with each zone closed, and with more and more of them closed.

    Attributes:
        order: The open zones, counted from 1, from the cheapest to close for its area.
        cost: For each of those, the discounted profit lost by closing it alone.
        price: With it closed, the profit from allowing one unit of each control there: the sum of
            the multipliers of its upper bounds. It is what an incentive to poach would be worth.
        share_closed: Of the whole area, as they are closed in that order, beginning with none.
        profit: The optimal discounted profit at each of those shares.
        stock: And each species' total, averaged over time.
        status: A `Status` code: converged only if every solve was. A failed one is NaN.
        problem: What was solved.
    """

    order: np.ndarray
    cost: np.ndarray
    price: np.ndarray
    share_closed: np.ndarray
    profit: np.ndarray
    stock: np.ndarray
    status: Any
    problem: Problem

    def _notes(self) -> list[str]:
        return notes_on("reserves", self.problem)

    def _summary(self) -> str:
        zones = _zones(self.problem)
        shown = np.unique(np.linspace(0, self.order.size, _MOST_PRINTED).round().astype(int))
        stocks = [labelled(zones.model, name) for name in zones.model.states]
        curve = [[f"{self.share_closed[k]:.0%}", self.profit[k], *self.stock[k]] for k in shown]
        single = list(zip(self.order, self.cost, self.price, strict=True))[:_MOST_PRINTED]
        return "\n".join(
            [
                f"{self.message} With no further zone closed the profit is "
                f"{number(self.profit[0])} {zones.units.get('money', '')}".rstrip()
                + ".",
                "",
                "Each zone closed alone, the cheapest for its area first:",
                table(["zone", "profit lost", "value of reopening, per unit"], single, 5),
                "",
                "Closed together in that order, with the mean stocks:",
                table(["closed", "profit", *stocks], curve, 5),
            ]
        )


def _zones(problem: Problem) -> Zones:
    if (zones := zones_of(problem.model)) is None:
        raise InputError("reserves need a model in zones: add [zones], or use models.Zones")
    return zones


def reserves(problem: Problem, **options: Any) -> Reserves:
    """Solve again with each zone closed, and then with the cheapest ones closed together.

    Zones interact, so the cheapest single zones need not make the cheapest reserve of their size.

    Args:
        problem: One whose model is in `models.Zones`.
        options: For `ensemble` with the task "optimize", such as `solver` and `progress`.

    Returns:
        A `Reserves`, with the cost of closing each zone, and the profit and stock as more close.

    Example:
        >>> ecology, market = models.FoodWeb(r=[0.5], K=[10]), models.Market(p=[2], c=[3])
        >>> cod = models.Fishery(ecology, models.Effort(), market, ["cod"])
        >>> coast = models.Zones(cod, 3, movement=0.2, area=[1, 1, 2], factors={"K": [1, 2, 1.5]})
        >>> problem = Problem(coast, initial=5, horizon=10, intervals=10, discount=0.05)
        >>> reserves(problem).order.tolist()
        [2, 1, 3]
    """
    admit("reserves", problem)
    zones = _zones(problem)
    require_closable(zones)
    area, each = np.asarray(zones.area), np.eye(zones.count, dtype=bool)
    is_closed = ~np.reshape(problem.upper, (zones.count, -1)).any(axis=1)
    if is_closed.all():
        raise InputError("every zone is closed already")

    def solved(closures: np.ndarray) -> Ensemble:
        is_open = np.repeat(~closures, len(zones.model.controls), axis=1)
        bounds = {name: np.where(is_open, problem.get(name), 0.0) for name in ("lower", "upper")}
        outputs = ("objective", "mean_state", "upper_bound_price")
        return ensemble(problem, bounds, "optimize", outputs=outputs, **options)

    candidates = np.flatnonzero(~is_closed)
    alone = solved(np.vstack([is_closed, each[candidates]]))
    cost = alone.outputs["objective"][0] - alone.outputs["objective"][1:]
    prices = alone.outputs["upper_bound_price"][1:].reshape(candidates.size, zones.count, -1)
    ranking = np.argsort(cost / area[candidates], kind="stable")
    closures = np.logical_or.accumulate(np.vstack([is_closed, each[candidates[ranking]]]))
    together = solved(closures)
    return Reserves(
        order=candidates[ranking] + 1,
        cost=cost[ranking],
        price=prices[ranking, candidates[ranking]].sum(axis=1),
        share_closed=closures @ area / area.sum(),
        profit=together.outputs["objective"],
        stock=np.asarray(zones.totals(together.outputs["mean_state"])),
        status=np.int32(worst_status(alone) or worst_status(together) or Status.CONVERGED),
        problem=problem,
    )
