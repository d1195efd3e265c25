"""Joint draws of the parameters and the states, from the normal approximation at the optimum."""

from typing import Any

import numpy as np

from jaxfish.core.errors import whole_number
from jaxfish.fitting.bootstrap import MAX_REPLICATES, Bootstrap
from jaxfish.fitting.state_space.estimate import Estimate, Linearised
from jaxfish.fitting.state_space.laplace import deviations
from jaxfish.models.ecology import exprel

_BATCH = 512
# Bmsy / K of 0.1 and 0.9. The normal approximation has tails past these, where no stock is.
_SHAPES = (0.137, 35.0)


def normal_draws(estimate: Estimate, count: int, seed: int) -> Bootstrap:
    count = whole_number("replicates", count, 1, MAX_REPLICATES)
    random = np.random.default_rng(whole_number("seed", seed, 0, 2**32 - 1))
    study, position, states = estimate.study, estimate.best.position, estimate.sample.start
    density = study.likelihood.density(position, study.sample.data)
    biomass = estimate.paths["biomass"]
    assert biomass.state is not None
    today = estimate.state("x", biomass.state[1][-1]).over(estimate.constant("K"))
    groups, root = (
        (estimate.quantities, estimate.paths, {"": today}),
        np.linalg.cholesky(estimate.covariance),
    )

    log_shape = estimate.constant("shape")

    def batch() -> list[dict[str, np.ndarray]]:
        shift = random.standard_normal((8 * _BATCH, len(position))) @ root.T
        shapes = np.exp(np.clip(log_shape.value + shift @ log_shape.slopes, -99, 99))
        is_odd = (shapes < _SHAPES[0]) | (shapes > _SHAPES[1])
        is_odd &= _SHAPES[0] < np.exp(log_shape.value) < _SHAPES[1]
        shift = shift[np.argsort(is_odd, kind="stable")[:_BATCH]]
        own = np.asarray(
            deviations(density, states, random.standard_normal((_BATCH, 2, len(states[0]))))
        )

        def drawn(each: Linearised) -> np.ndarray:
            noise = 0 if each.state is None else own[each.state[0]][:, each.state[1]]
            return np.exp(np.clip(each.value + shift @ each.slopes.T + noise, -200, 200))

        return [{name: drawn(each) for name, each in group.items()} for group in groups]

    batches = [batch() for _ in range(0, count, _BATCH)]
    values, paths, relative = (
        {name: np.concatenate([each[k][name] for each in batches])[:count] for name in group}
        for k, group in enumerate(groups)
    )
    # Each draw keeps its own MSY, K, shape and depletion, and the rest follows from those.
    shape: Any = values["shape"]
    peak = values["K"] * np.exp(-1 / np.asarray(exprel(np.log(shape))))
    is_r_fixed = "r" in study.likelihood.space.fixed
    draws = {
        "r": values["r"] if is_r_fixed else shape * values["m"] / peak,
        "K": values["K"],
        "shape": shape,
        "sigma": values["sdb"],
        "initial": relative[""] * values["K"],
    }
    return Bootstrap(
        draws, values, paths, np.full(count, np.nan), np.zeros(count, int), 0, estimate
    )
