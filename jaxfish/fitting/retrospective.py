"""Refits with the last years peeled off, and Mohn's rho."""

import dataclasses
from typing import Any

import numpy as np

from jaxfish.core.text import table

Paths = dict[str, np.ndarray]
# Hurtado-Ferro and others' rule of thumb, at its widest.
_USUAL_RHO = (-0.22, 0.30)
_WATCHED = {"b_bmsy": ("status", "B/Bmsy"), "biomass": ("size", "biomass")}


@dataclasses.dataclass(frozen=True, repr=False)
class Retrospective:
    """How the estimates change as years are removed.

    Attributes:
        time: The times of the full fit.
        full: Each path of the full fit, at those times.
        peels: The same for each sound peel, under its last year and up to it.
        left_out: The last year of each other peel, and why it is left out.
        rho: Mohn's rho of each path: the mean of peel / full - 1 in each peel's last year.
    """

    time: np.ndarray
    full: dict[str, np.ndarray]
    peels: dict[float, dict[str, np.ndarray]]
    left_out: dict[float, str]
    rho: dict[str, float]

    @property
    def warnings(self) -> tuple[str, ...]:
        found = []
        for reason in dict.fromkeys(self.left_out.values()):
            years = ", ".join(f"{year:g}" for year, why in self.left_out.items() if why == reason)
            each = "Each" if "," in years else "The"
            found.append(f"{each} retrospective peel that ends in {years} is left out: {reason}.")
        for name, (what, label) in _WATCHED.items():
            rho = self.rho.get(name, 0)
            if rho < _USUAL_RHO[0] or rho > _USUAL_RHO[1]:
                side = "higher" if rho > 0 else "lower"
                found.append(
                    f"Fits to fewer years put the stock's {what} {side} than the full fit does "
                    f"(Mohn's rho of {label} is {rho:.2f}), so today's estimate may be revised too."
                )
        return tuple(found)

    def __repr__(self) -> str:
        heading = f"Retrospective analysis of {len(self.peels)} peels"
        body = table(["", "Mohn's rho"], self.rho.items(), digits=3)
        return "\n".join([heading, body, *(f"Warning: {text}" for text in self.warnings)])


def faults(is_converged: Any, is_on_bound: Any, has_enough: Any) -> list[str]:
    """Why each refit cannot be used, or else nothing."""
    reasons = ["it has too few data", "it did not converge", "it ended on a bound"]
    return np.select([~has_enough, ~is_converged, is_on_bound], reasons, "").tolist()


def retrospective_from(
    time: np.ndarray, full: Paths, peeled: list[Paths], reasons: list[str]
) -> Retrospective:
    """The k-th of `peeled` ends k years early."""
    years = [year.item() for year in time[-2::-1]]
    kept = {year: peel for year, peel, why in zip(years, peeled, reasons, strict=False) if not why}
    rho = {}
    for name, path in full.items():
        ends = [(peel[name][-1], path[len(peel[name]) - 1]) for peel in kept.values()]
        errors = [early / whole - 1 for early, whole in ends if whole != 0]
        rho[name] = float(np.mean(errors)) if errors else np.nan
    left_out = {year: why for year, why in zip(years, reasons, strict=False) if why}
    return Retrospective(time, full, kept, left_out, rho)
