"""Setting up a fit with process error, from the fit of the same model without it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.core.errors import InputError
from jaxfish.core.status import Status
from jaxfish.fitting.any_model.laplace import Chain
from jaxfish.fitting.any_model.measured import reads_the_state, totals_in
from jaxfish.fitting.any_model.process import ObservedModel, Timeline
from jaxfish.fitting.any_model.process_error import ProcessError
from jaxfish.fitting.any_model.search import Remark, explore, process_of, rounds
from jaxfish.fitting.any_model.study import SetUp
from jaxfish.fitting.any_model.unknowns import noise_parameters
from jaxfish.fitting.estimate import Estimate, cannot_supply_catches, find_estimate
from jaxfish.fitting.likelihood import Likelihood
from jaxfish.fitting.observation_error import LEAST_SIGMA
from jaxfish.fitting.observation_study import IS_SHORT, too_few
from jaxfish.fitting.options import FitOptions
from jaxfish.fitting.records import copies, take
from jaxfish.fitting.search import minimize
from jaxfish.fitting.space import make_space
from jaxfish.fitting.study import Study, penalties_from
from jaxfish.integration.fields import discounted_field
from jaxfish.integration.integrators import is_difference_scheme, is_implicit
from jaxfish.integration.steps import Attempt, refine, spectral_radius
from jaxfish.models.contract import is_noisy
from jaxfish.models.problem import signed_mask

# The longest step, times the model's fastest rate. Noise that is added in the middle of a step has
# a variance that is wrong by a sixth of this figure's square, which is 3%.
_LONGEST = 0.4
_MOST_STEPS_A_ROW = 64
_SPIKE = 10 * LEAST_SIGMA
# The starts: the fit without process error or else the guess, then a factor on the noise, and one
# on that fit's sigmas. The likelihood often has one optimum in which noise explains most of the
# misfit, and another in which the observations' errors do.
_STARTS = ((True, 1.0, 0.7), (False, 1.0, 0.5), (True, 3.0, 0.3))


def estimate_with_process_error(start: SetUp, options: FitOptions, remark: Remark) -> Estimate:
    plain, process = start.study, process_of(start.study)
    _require_noise(process)
    for how in list(rounds(plain))[:2]:
        explored = explore(plain, plain.starts, how, options, remark)
        is_best = explored.objective <= explored.objective.min() + 1e-3
        best = take(explored, int(is_best.argmax()))
        if not cannot_supply_catches(best.terms):
            break
    fitted = {name: best.terms.report.quantities[at] for name, at in plain.columns.items()}
    values = fitted | jax.device_get(plain.likelihood.space.values(best.position))
    values, last = {name: np.asarray(x) for name, x in values.items()}, None

    def attempt(steps: int) -> Attempt[Estimate]:
        nonlocal last
        remark("integrating the states out")
        study = _study(start, values, steps, last)
        last = found = find_estimate(_away_from_spikes(study))
        if not found.best.ok or is_difference_scheme(process.integrator, options.substeps):
            return Attempt(found, 0)
        excess = float(_longest_step(study.likelihood, found.best.position, found.data.states))
        if is_implicit(process.integrator) or excess <= _LONGEST:
            return Attempt(found, 0)
        inaccurate = found.best._replace(status=np.array(Status.INACCURATE))
        return Attempt(
            dataclasses.replace(found, best=inaccurate), 2, int(steps * excess / _LONGEST) + 1
        )

    # The noise leaves less to be gained from short steps, and each costs far more.
    first = -(-options.substeps // 2)
    return refine(attempt, first, most=max(_MOST_STEPS_A_ROW, first))[0]


def _away_from_spikes(study: Study) -> Study:
    """The study, starting from the optima that its starts reach, less those on a spike.

    No noise has acted by the first row. If the model can pass through an observation there, the
    likelihood grows without limit as that series' sigma shrinks, whatever the other rows say.
    """
    likelihood, starts = study.likelihood, study.starts
    assert isinstance(likelihood, ProcessError)
    optima = minimize(likelihood, starts, copies(study.data, len(starts)), likelihood.iterations[0])
    spikes = np.sum(study.data.seen[:, 0] & (optima.evaluation.terms.sd[..., 0] < _SPIKE), axis=1)
    kept = take(optima, spikes <= spikes[optima.ok].min(initial=len(study.series)))
    if (best := take(kept.best(), 0)).status == Status.NON_FINITE:
        return study
    states = best.evaluation.terms.report.states
    return dataclasses.replace(study, starts=kept.position, data=study.data._replace(states=states))


def _require_noise(process: ObservedModel) -> None:
    model = process.base.model
    if not is_noisy(model):
        raise InputError(
            "process error is the model's own noise, and this model has none; add [model.noise] to "
            "typed equations, the parameter sigma to a built-in model, or a method noise in Python"
        )
    for each, (_, outside) in zip(
        process.observations, reads_the_state(process.unscaled), strict=True
    ):
        if outside and totals_in(each.tree):
            raise each.error(0, "with process error, put the states inside total(...) too")


def _split(timeline: Timeline, steps: int, has_noise: bool) -> tuple[Timeline, np.ndarray]:
    """Each interval in `steps` steps, and the time for which noise acts after each edge's step.

    This is Strang's splitting, as in a simulation: the noise of a step acts in its middle. The
    halves of neighbouring steps are taken as one, since that halves the program to be compiled.
    """
    shares = np.r_[0, np.arange(steps) + 0.5] / steps if has_noise else np.arange(steps) / steps
    spans = np.diff(timeline.edges)[:, None]
    edges = np.append(timeline.edges[:-1, None] + spans * shares, timeline.edges[-1])
    rows = np.arange(len(edges)) // len(shares)
    noise_spans = np.append(spans / steps * (np.arange(len(shares)) < steps), 0)
    return Timeline(
        edges, timeline.row[rows], timeline.policy_row[rows], timeline.first * len(shares)
    ), noise_spans


def _study(start: SetUp, values: dict[str, Any], steps: int, last: Estimate | None) -> Study:
    """`values` are those of the fit without process error, and `last` had longer steps."""
    plain, observed, process = start.study, start.observed, process_of(start.study)
    space = make_space(start.ranges | observed.ranges, start.given)
    model = process.base.model
    timeline, noise_spans = _split(process.timeline, steps, model._has("noise"))
    process = dataclasses.replace(process, timeline=timeline, substeps=1)
    path = np.array(_path(process, take(values, None)))
    count = len(model.states)
    is_log = ~signed_mask(model) & (path[0, :count] > 0)
    likelihood = ProcessError(
        space,
        process,
        noise_spans,
        is_log=(*is_log.tolist(), *[False] * (path.shape[1] - count)),
        is_total=tuple(bool(totals_in(each.tree)) for each in process.observations),
        q_names=observed.q,
        sigma_names=observed.sigma,
    )
    # The states start on the path without noise. If that dies out, they stay where it was sound.
    is_sound = np.isfinite(path).all(axis=1) & (path[:, :count] > 1e-3 * path[0, :count])[
        :, is_log
    ].all(axis=1)
    path = path[np.maximum.accumulate(np.arange(len(path)) * np.logical_and.accumulate(is_sound))]
    path[:, count:] -= path[timeline.first[timeline.row], count:]
    normals = np.zeros((len(path), sum(likelihood.noise_counts)))
    variables: Any = np.hstack([normals, np.asarray(likelihood.coordinates(path.T)).T])
    states = Chain(variables, 0 * path)

    guess = jax.device_get(plain.likelihood.space.values(plain.starts[-1]))
    noisy, starts = noise_parameters(process.base, process.names), []
    for name in noisy:
        if guess[name] == 0:
            raise InputError(f"{name} sets the size of the noise, so it must start above zero")
    for is_fitted, more_noise, less_error in _STARTS:
        own = values | ({} if is_fitted else {name: guess[name] for name in process.names})
        own |= {name: more_noise * guess[name] for name in noisy}
        starts.append(own | {name: less_error * values[name] for name in observed.sigma})
    # Where the data leave a sigma vague, its default prior is centred on the second start's.
    centre = dict(zip(space.names, space.position(starts[1]), strict=True))
    centre |= dict.fromkeys(observed.q, np.nan) | dict(
        zip(plain.likelihood.space.names, plain.guess, strict=True)
    )
    if likelihood.freedom(plain.data.seen) < 2:
        raise too_few(plain.data.seen.sum(), len(space.names))
    return dataclasses.replace(
        plain,
        title=f"{plain.title}, with process error",
        likelihood=likelihood,
        data=plain.data._replace(
            penalties=penalties_from(start.given.priors, space.names),
            states=states,
            normals=normals,
        ),
        columns={name: at for at, name in enumerate(space.names)},
        targets=space.names,
        guess=np.array([centre[name] for name in space.names]),
        key_names=tuple(name for name in plain.key_names if name not in observed.sigma),
        starts=np.array(
            [space.position(each) for each in (starts if last is None else [last.values])]
        ),
        warnings=tuple(text for text in plain.warnings if IS_SHORT not in text),
    )


@eqx.filter_jit
def _path(process: ObservedModel, values: dict[str, Array]) -> Array:
    return process.path(process.problem(values))[0][..., 0]


@eqx.filter_jit
def _longest_step(likelihood: Likelihood, position: np.ndarray, mode: Chain) -> Array:
    """The root mean square, over the steps, of a step's length times the model's fastest rate."""
    assert isinstance(likelihood, ProcessError)
    process, edges = likelihood.process, jnp.asarray(likelihood.process.timeline.edges)
    problem = process.problem(take(likelihood.space.values(position), None))
    state = likelihood.state(mode.variables[:, sum(likelihood.noise_counts) :].T)
    field, control = (
        discounted_field(problem, keeps_profit=False),
        process.controls(problem)[..., 0].T,
    )
    rates = spectral_radius(field, edges, state, control)
    return jnp.sqrt(jnp.mean((rates[1:] * jnp.diff(edges)) ** 2))
