"""Refits with the last years peeled off, and Mohn's rho."""

import dataclasses

import numpy as np

from jaxfish.core.errors import whole_number
from jaxfish.core.text import table
from jaxfish.fit.estimate import Estimate, cannot_supply_catches
from jaxfish.fit.likelihood import copies
from jaxfish.fit.search import minimize_best

_STARTS = 16
# Hurtado-Ferro and others' rule of thumb, at its widest.
_USUAL_RHO = (-0.22, 0.30)
_WATCHED = {"b_bmsy": ("status", "B/Bmsy"), "biomass": ("size", "biomass")}


@dataclasses.dataclass(frozen=True, repr=False)
class Retrospective:
    """How the estimates change as years are removed.

    Attributes:
        time: The times of the full fit.
        full: Each path of the full fit, at those times.
        peels: The same for each peel that converged, under its last year and up to it.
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
        found = [
            f"The retrospective peel that ends in {year:g} is left out: {reason}."
            for year, reason in self.left_out.items()
        ]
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


def retrospective(estimate: Estimate, peels: int) -> Retrospective:
    study = estimate.study
    times = study.times
    peels = whole_number("peels", peels, 1, len(times) - 1)
    lengths = len(times) - np.arange(1, peels + 1)
    starts = np.vstack([estimate.best.position, study.starts[: _STARTS - 1]])
    samples = copies(study.sample, peels * len(starts))
    # The later catches go too: a peel need not keep a stock that could supply them.
    samples.used[:] = np.arange(len(times)) < np.repeat(lengths, len(starts))[:, None]
    samples.seen[:] &= samples.used[:, None]
    optima = minimize_best(study.likelihood, np.tile(starts, (peels, 1)), samples, peels)
    optima = optima.best(peels)

    has_enough = study.freedom(samples.seen[:: len(starts)]) >= 2
    is_sound = optima.ok & ~cannot_supply_catches(optima)
    paths = optima.evaluation.terms.report.paths
    kept, left_out = {}, {}
    for peel, length in enumerate(lengths):
        year = times[length - 1].item()
        if has_enough[peel] and is_sound[peel]:
            kept[year] = {name: path[peel, :length] for name, path in paths.items()}
        else:
            left_out[year] = "it did not converge" if has_enough[peel] else "it has too few data"

    full = {name: path[: len(times)] for name, path in estimate.terms.report.paths.items()}
    rho = {}
    for name, path in full.items():
        ends = [(peel[name][-1], path[len(peel[name]) - 1]) for peel in kept.values()]
        errors = [peeled / whole - 1 for peeled, whole in ends if whole != 0]
        rho[name] = float(np.mean(errors)) if errors else np.nan
    return Retrospective(times, full, kept, left_out, rho)
