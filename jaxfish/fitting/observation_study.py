"""What the set-ups of stocks and of problems share, when all error is in the observations."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfish.core.errors import InputError
from jaxfish.fitting.observation_error import (
    LEAST_SIGMA,
    LEAST_SIGMA_IF_SHORT,
    ObservationError,
    Process,
)
from jaxfish.fitting.records import FitData, copies
from jaxfish.fitting.space import Range, Restrictions, make_space
from jaxfish.fitting.study import Study, penalties_from

_Q_RANGE, _SIGMA_RANGE = Range(1e-30, 1e30), Range(LEAST_SIGMA, 10)
# The start of a q or a sigma that is searched for. Each q is then moved to suit its series.
ROUGH_START = 0.2
IS_SHORT = "has too few points to estimate its error"
REMEDY = "Fix a parameter, or give it a prior."


class ObservedSeries:
    """Series by name, with NaN in their gaps, and the names of each one's q and sigma.

    Args:
        has_q: For each series, whether it is seen only up to a catchability; or that one's name.
        taken: The model's own names. A q or a sigma that would clash with one gets a prefix.
    """

    def __init__(
        self, series: dict[str, np.ndarray], has_q: Sequence[bool | str], taken: Collection[str]
    ) -> None:
        def named(kind: str, series_name: str) -> str:
            name = f"{kind}_{series_name}" if len(series) > 1 else kind
            return f"observation_{name}" if name in taken else name

        self.series, self.taken = series, taken
        pairs = zip(series, has_q, strict=True)
        self.q = tuple(named("q", name) if has is True else has or "" for name, has in pairs)
        self.sigma = tuple(named("sigma", name) for name in series)

    @property
    def ranges(self) -> dict[str, Range]:
        """Of each q and sigma, where it is searched for."""
        of_q = dict.fromkeys(filter(None, self.q), _Q_RANGE)
        return of_q | dict.fromkeys(self.sigma, _SIGMA_RANGE)

    def for_each(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Let a setting of plain q or sigma stand for that of each series that has none itself."""
        found, names = dict(given), self.q + self.sigma
        for kind in found.keys() & {"q", "sigma"} - {*names, *self.taken}:
            if own := [name for name in names if name.startswith(f"{kind}_")]:
                found = dict.fromkeys(own, found.pop(kind)) | found
        return found

    def study(
        self,
        title: str,
        process: Process,
        ranges: Mapping[str, Range],
        given: Restrictions,
        times: np.ndarray,
        spread: np.ndarray,
        standard_errors: np.ndarray | None = None,
        kind: type[ObservationError] = ObservationError,
    ) -> Study:
        """With no starts or settings yet. `ranges` are those of the process's parameters."""
        # A catchability that several series share has no closed form.
        own = {
            n: each
            for n, each in self.ranges.items()
            if any(given.only([n])) or self.q.count(n) > 1
        }
        space = make_space({**ranges, **own}, given)
        has_q = np.array([bool(name) and name not in own for name in self.q])
        likelihood = kind(space, process, has_q, standard_errors, self.q, self.sigma)
        pairs = zip(self.series.values(), spread, strict=True)
        observed = np.array([y / unit if unit else np.log(y) for y, unit in pairs])
        targets = space.names + process.derived_names
        seen, penalties = np.isfinite(observed), penalties_from(given.priors, targets)
        others = [name * (name not in own) for name in self.q + self.sigma]
        if likelihood.freedom(seen) < 2:
            raise too_few(seen.sum(), seen.sum() - likelihood.freedom(seen))
        has_errors = standard_errors is not None and standard_errors.any(axis=1)
        is_held = likelihood.is_short(seen) & np.logical_not(has_errors)
        return Study(
            title=title,
            likelihood=likelihood,
            data=FitData(np.where(seen, observed, 0), seen, np.asarray(len(times)), penalties),
            columns={name: at for at, name in enumerate([*targets, *others]) if name},
            targets=targets,
            derived_names=process.derived_names,
            series=self.series,
            times=np.broadcast_to(times, seen.shape),
            known_at=np.arange(1 - len(times), 1),
            path_times=times,
            length=len(times),
            padding=0,
            catch_rows=0,
            spread=spread,
            priors=given.priors,
            key_names=(*space.names, *{"msy"}.intersection(targets)),
            remedy=REMEDY,
            starts=np.empty(0),
            settings={},
            warnings=tuple(
                f"{name!r} {IS_SHORT}, which is held to {LEAST_SIGMA_IF_SHORT:g} or more."
                for name, held in zip(self.series, is_held, strict=True)
                if held
            ),
        )

    def with_suitable_q(self, study: Study, starts: np.ndarray) -> np.ndarray:
        """Move each q that is searched for to where it suits the rest of its start."""
        space, data = study.likelihood.space, study.data
        if searched := [(row, name) for row, name in enumerate(self.q) if name in space.names]:
            expected = study.likelihood.evaluate(starts, copies(data, len(starts))).terms.expected
            for row, name in searched:
                gap = (data.observed[row] - expected[:, row])[:, data.seen[row]]
                starts[:, space.names.index(name)] += np.nan_to_num(gap.mean(axis=1))
        return np.clip(starts, space.lower, space.upper)


def too_few(observations: int, parameters: int) -> InputError:
    return InputError(
        f"{observations} observations are too few to estimate {parameters} parameters and a "
        f"variance; it takes at least {parameters + 2}, so estimate fewer or add data"
    )


def latin_hypercube(count: int, dimensions: int, seed: int) -> np.ndarray:
    """In the unit cube. SciPy has one, but `scipy.stats` takes longer to import than a fit."""
    random = np.random.default_rng(seed)
    cells = random.permuted(np.tile(np.arange(count), (dimensions, 1)), axis=1).T
    return (cells + random.random(cells.shape)) / count
