"""Refits with the last years peeled off, and Mohn's rho."""

import dataclasses

import numpy as np

from jaxfish.core.errors import whole_number
from jaxfish.core.text import table
from jaxfish.fitting.estimate import Estimate
from jaxfish.fitting.records import Report, take
from jaxfish.fitting.refits import refit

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


def retrospective(estimate: Estimate, peels: int) -> Retrospective:
    study, likelihood = estimate.study, estimate.study.likelihood
    cuts = range(1, whole_number("peels", peels, 1, study.length - 1) + 1)
    members = [
        likelihood.keeping(estimate.data, study.known_at <= 1e-9 - cut, study.length - cut)
        for cut in cuts
    ]
    terms, faults = refit(estimate, members)

    def paths(report: Report, cut: int) -> dict[str, np.ndarray]:
        return {n: y[: study.length - cut] for n, y in likelihood.yearly_paths(report).items()}

    time, full = study.path_times[: study.length], paths(estimate.terms.report, 0)
    ends = [(time[-1 - cut].item(), cut, fault) for cut, fault in zip(cuts, faults, strict=True)]
    kept = {end: paths(take(terms.report, cut - 1), cut) for end, cut, fault in ends if not fault}
    rho = {}
    for name, path in full.items():
        pairs = [(peel[name][-1], path[len(peel[name]) - 1]) for peel in kept.values()]
        errors = [early / whole - 1 for early, whole in pairs if whole != 0]
        rho[name] = float(np.mean(errors)) if errors else np.nan
    return Retrospective(time, full, kept, {end: fault for end, _, fault in ends if fault}, rho)
