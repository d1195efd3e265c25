"""Joint draws of the parameters and the states, weighed against the likelihood."""

import numpy as np

from jaxfish.core.errors import whole_number
from jaxfish.fitting.bootstrap import MAX_REPLICATES, Bootstrap
from jaxfish.fitting.importance import effective_size, importance_sample
from jaxfish.fitting.search import copies
from jaxfish.fitting.state_space.density import NODES_A_YEAR
from jaxfish.fitting.state_space.estimate import POINTS, Estimate, reference_suffix
from jaxfish.fitting.state_space.likelihood import drawn_states

_BATCH = 256
# The shapes at which Bmsy / K is 0.1 and 0.9. No real stock lies outside them.
_SHAPES = (0.137, 35.0)
# The likelihood often levels off toward a vast K, so a flat prior on all of log K would let the
# search's arbitrary bounds shape the draws. The prior ends this many standard errors out instead.
_REACH = 4


def posterior_draws(estimate: Estimate, count: int, seed: int) -> Bootstrap:
    count = whole_number("replicates", count, 1, MAX_REPLICATES)
    random = np.random.default_rng(whole_number("seed", seed, 0, 2**32 - 1))
    study, centre, covariance = estimate.study, estimate.best.position, estimate.covariance
    likelihood, space = study.likelihood, study.likelihood.space
    evaluated: dict[bytes, tuple[np.ndarray, ...]] = {}
    reach = _REACH * np.sqrt(np.diag(covariance))
    lower, upper = np.maximum(centre - reach, space.lower), np.minimum(centre + reach, space.upper)
    if "shape" in space.names and _SHAPES[0] < estimate.values["shape"] < _SHAPES[1]:
        at = space.names.index("shape")
        lower[at], upper[at] = np.clip(np.log(_SHAPES), lower[at], upper[at])
    is_q = np.char.startswith(space.names, "q")

    def log_density(positions: np.ndarray) -> np.ndarray:
        is_inside = np.all((positions >= lower) & (positions <= upper), axis=1)
        found, inside = np.full(len(positions), -np.inf), positions[is_inside]
        if len(inside):
            # The indices fix q B and the catches fix F B, so the mode moves with q.
            shift = np.sum((inside - centre)[:, is_q], 1, keepdims=True) / max(is_q.sum(), 1)
            samples = copies(estimate.sample, len(inside))
            samples = samples._replace(start=(samples.start[0] - shift, samples.start[1] + shift))
            terms = likelihood.at(inside, samples)[0]
            found[is_inside] = np.where(np.isfinite(terms.objective), -terms.objective, -np.inf)
            parts = terms.report.quantities, terms.report.paths["x"], terms.report.paths["f"]
            evaluated.update(zip(map(bytes, inside), zip(*parts, strict=True), strict=True))
        return found

    positions, weights = importance_sample(log_density, centre, covariance, random)
    chosen = positions[random.choice(len(weights), count + -count % _BATCH, p=weights)]
    starts = NODES_A_YEAR * np.arange(study.advice_year - study.years[0] + 1)
    now, batches = study.status_node, []
    for batch in chosen.reshape(-1, _BATCH, len(centre)):
        logs, *mode = map(np.array, zip(*(evaluated[bytes(row)] for row in batch), strict=True))
        normals = random.standard_normal((_BATCH, 2, mode[0].shape[1]))
        x, f = np.asarray(drawn_states(likelihood, batch, study.sample.data, mode, normals))
        found = dict(zip(study.targets, np.exp(logs.T), strict=True))
        is_plain = [bool(reference_suffix(row, study)) for row in logs]
        found |= {n: np.where(is_plain, found[f"{n}_deterministic"], found[n]) for n in POINTS}
        biomass = np.exp(x)
        b_bmsy = biomass / found["bmsy"][:, None]
        f_fmsy = np.exp(f) * study.is_fished / found["fmsy"][:, None]
        found["depletion"] = biomass[:, likelihood.design.first_node] / found["K"]
        found |= {"b_bmsy": b_bmsy[:, now], "f_fmsy": f_fmsy[:, now]}
        paths = {"biomass": biomass[:, starts], "b_bmsy": b_bmsy[:, starts]}
        batches.append((found, paths | {"f_fmsy": f_fmsy[:, starts[:-1] + NODES_A_YEAR // 2]}))
    values, paths = (
        {name: np.concatenate([each[name] for each in group])[:count] for name in group[0]}
        for group in zip(*batches, strict=True)
    )
    draws = {name: values[name] for name in ("r", "K", "shape")}
    draws |= {"sigma": values["sdb"], "initial": paths["biomass"][:, -1]}
    nll, status = np.full(count, np.nan), np.zeros(count, int)
    return Bootstrap(draws, values, paths, nll, status, 0, estimate, effective_size(weights))
