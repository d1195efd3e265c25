"""What `Fit.sample` returns."""

import dataclasses
import os
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxfish.core.atomic import replacing
from jaxfish.core.text import table
from jaxfish.fitting.bootstrap import Bootstrap, as_columns
from jaxfish.fitting.estimate import Estimate
from jaxfish.fitting.sampling import DEFAULT_DEVIATION, require_blackjax, run_chains

if TYPE_CHECKING:
    import xarray

FORMAT = 1
# Vehtari and others (2021) advise both: the second is for each chain.
_MOST_R_HAT, _LEAST_EFFECTIVE_SIZE = 1.01, 100


@dataclasses.dataclass(frozen=True, repr=False)
class Posterior(Bootstrap):
    """Draws from the posterior, one chain after another. It serves wherever a bootstrap does.

    Attributes:
        r_hat: For each quantity, the rank-normalised split R-hat, which nears 1 as chains agree.
        ess_bulk, ess_tail: Its effective numbers of draws, for its centre and for its tails.
        statistics: The sampler's own, as [chain, draw], under the names that ArviZ gives them.
        default_priors: The parameters that were given the wide default prior.
    """

    r_hat: dict[str, float]
    ess_bulk: dict[str, float]
    ess_tail: dict[str, float]
    statistics: dict[str, np.ndarray]
    default_priors: tuple[str, ...]

    @property
    def divergences(self) -> int:
        """Transitions that met a region too sharply curved for the sampler's step."""
        return int(self.statistics["diverging"].sum())

    @property
    def warnings(self) -> tuple[str, ...]:
        least = _LEAST_EFFECTIVE_SIZE * len(self.statistics["lp"])
        apart = [name for name, value in self.r_hat.items() if not value <= _MOST_R_HAT]
        few = [n for n in self.r_hat if not min(self.ess_bulk[n], self.ess_tail[n]) >= least]
        found = {
            f"R-hat is above {_MOST_R_HAT} for {', '.join(apart)}, so the chains do not yet agree. "
            "Take more draws, or give priors to what the data do not identify.": apart,
            f"The draws of {', '.join(few)} are worth fewer than {least} independent ones, so the "
            "ends of their intervals are rough. Take more draws.": few,
            f"{self.divergences:,} of {self.replicates:,} transitions diverged, so the draws may "
            "miss a part of the posterior. Priors on what the data do not identify usually mend "
            "that.": self.divergences,
        }
        return tuple(text for text, applies in found.items() if applies)

    def to_datatree(self) -> "xarray.DataTree":
        """The draws, the sampler's statistics and the data, in the groups that ArviZ reads."""
        import xarray

        study, shape = self._estimate.study, self.statistics["lp"].shape
        coordinates = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
        axes, names = tuple(coordinates), _Names({*coordinates, "time", "row"})
        drawn: dict[str, tuple] = {
            names(name): (axes, self.values[name].reshape(shape))
            for name in self._estimate.standard_errors
        }
        length = max(path.shape[1] for path in self.paths.values())
        for name, path in self.paths.items():
            path = np.pad(path, ((0, 0), (0, length - path.shape[1])), constant_values=np.nan)
            drawn[names(f"{name}_path")] = (*axes, "time"), path.reshape(*shape, -1)
        statistics = {name: (axes, values) for name, values in self.statistics.items()}
        observed = {_Names({"row"})(name): ("row", values) for name, values in study.series.items()}
        about = {"inference_library": "blackjax", "jaxfish_posterior_format": FORMAT}
        return xarray.DataTree.from_dict(
            {
                "posterior": xarray.Dataset(
                    drawn, coordinates | {"time": study.path_times[:length]}, about
                ),
                "sample_stats": xarray.Dataset(statistics, coordinates),
                "observed_data": xarray.Dataset(observed),
            }
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `arviz.from_netcdf` opens."""
        with replacing(Path(path)) as partial:
            self.to_datatree().to_netcdf(partial, engine="h5netcdf")

    def __repr__(self) -> str:
        chains, draws = self.statistics["lp"].shape
        rows = [
            [
                *(name, np.median(self.values[name]), *self.interval(name)),
                *(
                    f"{self.r_hat[name]:.3f}",
                    f"{self.ess_bulk[name]:.0f}",
                    f"{self.ess_tail[name]:.0f}",
                ),
            ]
            for name in self.r_hat
        ]
        lines = [
            f"Posterior by NUTS: {chains} chains of {draws:,}; {self.divergences:,} divergences",
            table(["", "median", "2.5%", "97.5%", "R-hat", "bulk ESS", "tail ESS"], rows, digits=5),
        ]
        if self.default_priors:
            lines.append(
                f"These had no prior, and were given a wide one: {', '.join(self.default_priors)}. "
                f"For a positive one it is lognormal, with a deviation of {DEFAULT_DEVIATION:g}, "
                "centred on the estimate or, if that is vague, on the first guess."
            )
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


@dataclasses.dataclass
class _Names:
    """Gives each variable a name that netCDF allows, and that no other has."""

    taken: set[str]

    def __call__(self, name: str) -> str:
        name = name.replace("/", "_")
        while name in self.taken:
            name += "_"
        self.taken.add(name)
        return name


def sample(estimate: Estimate, draws: int, chains: int, warmup: int, seed: int) -> Posterior:
    found = run_chains(estimate, draws, chains, warmup, seed)
    settings, values, paths = as_columns(estimate.study, found.report)
    names = [
        n
        for n in estimate.standard_errors
        if n not in estimate.study.unlisted and np.ptp(values[n])
    ]
    stacked = np.stack([values[name].reshape(chains, draws) for name in names], axis=-1)
    r_hat, bulk, tail = (
        dict(zip(names, each.tolist(), strict=True)) for each in _diagnose(stacked)
    )
    count = draws * chains
    return Posterior(
        *(settings, values, paths, np.full(count, np.nan), np.zeros(count, int), 0, estimate),
        *(min(bulk.values()), r_hat, bulk, tail, found.statistics, found.default_priors),
    )


@jax.jit
def _diagnose(draws: np.ndarray) -> list[jax.Array]:
    diagnostics = require_blackjax().diagnostics
    checks = diagnostics.rhat, diagnostics.ess_bulk, diagnostics.ess_tail
    return [check(draws).reshape(-1) for check in checks]
