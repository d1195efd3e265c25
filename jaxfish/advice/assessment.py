"""Which fit the advice rests on."""

import concurrent.futures
from typing import Any, NamedTuple

from jaxfish.core.errors import InputError
from jaxfish.fitting import checklist
from jaxfish.fitting.data import CatchData
from jaxfish.fitting.result import Fit
from jaxfish.fitting.run import fit
from jaxfish.fitting.state_space.study import STATE_SPACE, TRIALS

_CHOOSING = {"model", "time", "depletion", "driver"}
_ESSENTIAL = {
    1: checklist.convergence,
    2: checklist.standard_errors,
    5: checklist.production_curve,
    6: checklist.uncertainty,
}


class Assessment(NamedTuple):
    """The fit that the advice uses.

    Attributes:
        sensitivity: The observation-error fit, which may still be running, if it serves as a check.
        notes: Why any other fit was passed over.
    """

    fit: Fit
    sensitivity: "concurrent.futures.Future[Fit | None] | None"
    notes: tuple[str, ...]


def _state_space_fit(
    data: CatchData, options: dict[str, Any]
) -> tuple[Fit | None, Fit | None, list[str]]:
    """Fit with a free shape, and if that fails an essential check, with the shape fixed at 2.

    Returns:
        The fit that passed, if any; the last that converged, or else the last that was tried; and
        a sentence on each failure.
    """
    fixed, converged = options.get("fixed") or {}, None
    faults: list[str] = []
    attempts = {"The state-space fit": fixed}
    if not {"shape", "n"} & {*fixed, *(options.get("bounds") or {})}:
        attempts["With the shape fixed at 2, it"] = {**fixed, "shape": 2}
    for label, held in attempts.items():
        keywords: dict[str, Any] = options | {"fixed": held}
        result = fit(data, STATE_SPACE, **keywords)
        converged = result if result.ok else converged
        checks = ((count, test(result._estimate)) for count, test in _ESSENTIAL.items())
        failed = next((each for each in checks if not each[1].passed), None)
        if failed is None:
            return result, converged, faults
        faults.append(f"{label} fails check {failed[0]} ({failed[1].finding}).")
    return None, converged or result, faults


def assess(
    data: CatchData, options: dict[str, Any], pool: concurrent.futures.Executor
) -> Assessment:
    """Use the model that `options` name. If they name none, use the state-space fit if it is sound,
    and otherwise the observation-error one."""
    with_trials = {"starts": 1 + TRIALS} | options  # The checklist needs them anyway.
    if _CHOOSING & options.keys():
        is_state_space = options.get("model", "").strip().lower() == STATE_SPACE
        return Assessment(fit(data, **(with_trials if is_state_space else options)), None, ())

    def observation_error_fit() -> Fit | None:
        try:
            return fit(data, **options)
        except InputError:  # such as for a gap in the catches
            return None

    plain = pool.submit(observation_error_fit)
    try:
        accepted, last, faults = _state_space_fit(data, with_trials)
    except InputError as error:
        if plain.result() is None:
            raise
        accepted, last, faults = None, None, [f"The state-space model cannot be used: {error}."]
    if accepted is not None:
        note = " ".join([*faults, "The advice rests on a fit with the shape fixed at 2."])
        return Assessment(accepted, plain, (note,) * bool(faults))
    other = plain.result()
    if other is not None and (other.ok or last is None or not last.ok):
        note = "The advice rests on the observation-error fit, which understates the uncertainty."
        note = note if other.ok else "The observation-error fit did not converge."
        return Assessment(other, None, (" ".join([*faults, note]),))
    assert last is not None
    note = "No observation-error fit could be had"
    note += ", so the advice rests on the state-space fit all the same." if last.ok else "."
    return Assessment(last, None, (" ".join([*faults, note]),))
