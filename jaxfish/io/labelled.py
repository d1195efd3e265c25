"""Results as labelled arrays, with what is needed to repeat them."""

import importlib.metadata
import platform
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfish.control.comparison import TABLES, MethodComparison
from jaxfish.control.solution import Solution
from jaxfish.core.distributions import FAMILIES
from jaxfish.core.errors import InputError
from jaxfish.core.status import Status
from jaxfish.integration.integrators import name_of
from jaxfish.integration.trajectory import Trajectory
from jaxfish.io.scenario import Scenario, scenario_text
from jaxfish.policies.robust import RobustSolution
from jaxfish.studies.result import Ensemble
from jaxfish.studies.sensitivity import Sensitivity
from jaxfish.studies.tasks import band_times, component_names

if TYPE_CHECKING:
    import xarray

FORMAT = 1
Storable = Trajectory | Solution | MethodComparison | Ensemble | Sensitivity | RobustSolution
# For each name: its axes, its values, and perhaps its attributes.
Variables = dict[str, tuple[Any, ...]]
_AXES = ("member", "state_name", "control_name", "constraint")
_OF_PATHS = {
    "state": ("time", "state_name"),
    "costate": ("time", "state_name"),
    "multiplier": ("time", "state_name"),
    "control": ("interval", "control_name"),
    "extinction_time": ("state_name",),
    "catch": ("time", "state_name"),
    "steady_state": ("state_name",),
    "objective_error": (),
    **dict.fromkeys(("objective", "residual", "iterations", "integration_error", "status"), ()),
    **dict.fromkeys(("evaluations", "relaxation", "relative_change", "start_replaced"), ()),
}
_OF_METHODS = {
    "compile_seconds": "compile (s)",
    "solve_seconds": "solve (s)",
    "order": "order",
    "share": "share",
}


def versions() -> dict[str, str]:
    """The software that a result depends on."""
    packages = ("jaxfish", "jax", "diffrax", "equinox", "numpy", "scipy")
    found = {name: importlib.metadata.version(name) for name in packages}
    return {"python": platform.python_version(), **found}


def to_xarray(result: Storable) -> "xarray.Dataset":
    """A trajectory, solution, comparison, ensemble, sensitivity or robust solution as a dataset.

    Args:
        result: What a verb returned.

    Returns:
        An `xarray.Dataset`. Its attributes hold the scenario as TOML, the seed and the versions.

    Example:
        >>> to_xarray(optimize(load_scenario("clark").problem))["costate"].shape
        (201, 1)
    """
    import xarray

    if isinstance(result, Trajectory | Solution):
        variables, settings = _of_path(result), _fields(result, "method", "substeps")
    elif isinstance(result, MethodComparison):
        variables, settings = _of_comparison(result), {}
    elif isinstance(result, Ensemble):
        variables, settings = _of_ensemble(result, {})
    elif isinstance(result, Sensitivity):
        variables = {name: (("output", "factor"), v) for name, v in result.measures.items()}
        variables |= {
            "output": ("output", list(result.outputs)),
            "dropped": ("output", result.dropped),
        }
        variables["factor"] = ("factor", list(result.factors))
        settings = {}
        if result.members is not None:
            variables, settings = _of_ensemble(result.members, variables)
        settings |= _fields(result, "method", "task", "seed")
    elif isinstance(result, RobustSolution):
        policy = {"control": (_OF_PATHS["control"], result.control)}
        variables, settings = _of_ensemble(result.fresh, policy)
        settings |= _fields(
            result, "objective", "risk", "risk_error", "residual", "tail", "cap", "seed"
        )
    else:
        raise InputError(f"a {type(result).__name__} cannot be converted to labelled arrays")
    model = result.problem.model
    members = getattr(result, "members", None) or getattr(result, "fresh", result)
    drawn = getattr(members, "distributions", ())
    uncertainty = {name: each for name, each in drawn if type(each) in FAMILIES.values()}
    attributes = {
        "jaxfish_format": FORMAT,
        "kind": type(result).__name__,
        "message": result.message,
        "scenario": scenario_text(Scenario(result.problem, uncertainty=uncertainty)),
        "status_codes": ", ".join(f"{status.value}: {status.label}" for status in Status),
        **settings,
        **(
            {"integrator": name_of(used)} if (used := getattr(members, "_integrator", None)) else {}
        ),
        **{f"{name}_version": version for name, version in versions().items()},
    }
    names = {"state_name": list(model.states), "control_name": list(model.controls)}
    if result.problem.constraints:
        names["constraint"] = list(map(str, result.problem.constraints))
    return xarray.Dataset(variables, names, attributes)


def _fields(result: Storable, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(result, name, None)) is not None}


def _of_path(result: Trajectory | Solution) -> Variables:
    if np.ndim(result.status):
        raise InputError("a batch cannot be labelled: run it with jaxfish.ensemble instead")
    found = _fields(result, *_OF_PATHS)
    variables: Variables = {name: (_OF_PATHS[name], np.asarray(found[name])) for name in found}
    if isinstance(result, Solution) and result.problem.constraints:
        variables |= {
            n: ("constraint", np.asarray(getattr(result, n))) for n in ("price", "violation")
        }
    if isinstance(result, Solution):
        history = result.history.columns()
        variables["iteration"] = ("iteration", history.pop("iteration").astype(int))
        variables |= {f"history_{name}": ("iteration", path) for name, path in history.items()}
    time = np.asarray(result.time)
    return variables | {"time": ("time", time), "interval": ("interval", time[:-1])}


def _of_comparison(result: MethodComparison) -> Variables:
    """Each method's solution, its whole history padded with NaN, and its starts and grids.

    The methods lie along the axis "label", since "method" is a keyword of xarray's `sel`.
    """
    methods = result.methods
    paths = [_of_path(each.solution) for each in methods]
    variables: Variables = {name: paths[0][name] for name in ("time", "interval")}
    for name in (*_OF_PATHS, "price", "violation"):
        if (first := next((each[name] for each in paths if name in each), None)) is not None:
            axes = ("label", *([first[0]] if isinstance(first[0], str) else first[0]))
            variables[name] = (axes, [each.get(name, ((), np.nan))[1] for each in paths])
    variables["label"] = ("label", [each.label for each in methods])
    longest = max(len(each.history["iteration"]) for each in methods)
    variables["iteration"] = ("iteration", np.arange(longest))
    for name in ("objective", "residual", "evaluations"):
        rows = [np.r_[each.history[name], [np.nan] * longest][:longest] for each in methods]
        variables[f"history_{name}"] = (("label", "iteration"), rows)
    summary = list(TABLES["comparison"](result))
    for name, column in _OF_METHODS.items():
        variables[name] = ("label", [row[column] for row in summary])
    labels = {
        "start": [trial.start for trial in methods[0].starts],
        "grid": [trial.solution.problem.intervals for trial in methods[0].grids],
    }
    for axis in filter(labels.get, labels):
        variables[axis] = (axis, labels[axis])
        for name in ("objective", "residual", "iterations", "evaluations", "status"):
            values = [[getattr(t.solution, name) for t in getattr(m, f"{axis}s")] for m in methods]
            variables[f"{axis}_{name}"] = (("label", axis), np.array(values))
    return variables


def _of_ensemble(result: Ensemble, own: Variables) -> tuple[Variables, dict[str, Any]]:
    """The members' values added to `own`, and the ensemble's settings."""
    problem = result.problem
    variables = own | {"status": ("member", result.status), "level": ("level", list(result.levels))}
    time_axes = {}
    for name, band in result.bands.items():
        if (times := band_times(problem, name, band.mean.shape)) is not None:
            axis = time_axes[name] = "interval" if name == "control" else "time"
            variables[axis] = (axis, times)
    taken = {*variables, *_AXES}

    def axes_of(name: str, shape: tuple[int, ...]) -> list[str]:
        axes = [_free_name(f"{name}_axis{axis}", taken) for axis in range(len(shape))]
        if parts := component_names(problem, name, shape):
            known = {problem.model.controls: "control_name", problem.model.states: "state_name"}
            axes[-1] = known.get(parts, "constraint")
        return axes

    def add(name: str, axes: list[str], values: np.ndarray) -> None:
        stored = _free_name(name, taken)
        variables[stored] = (axes, values, {} if stored == name else {"long_name": name})

    given = [(f"parameter_{name}", values) for name, values in result.parameters.items()]
    # Names with a slash come last, so that their altered forms displace no other.
    for name, values in sorted((*given, *result.outputs.items()), key=lambda item: "/" in item[0]):
        add(name, ["member", *axes_of(name, values.shape[1:])], values)
    for name, band in result.bands.items():
        axes = axes_of(name, band.mean.shape)
        axes[0] = time_axes.get(name, axes[0])
        add(f"{name}_mean", axes, band.mean)
        add(f"{name}_quantiles", ["level", *axes], band.quantiles)
    return variables, _fields(result, "task", "design", "seed", "substeps")


def _free_name(name: str, taken: set[str]) -> str:
    """The nearest name that netCDF allows and that is not yet taken. It is added to `taken`."""
    name = re.sub(r"^\W|[/\x00-\x1f\x7f]|\s$|^$", "_", name)
    while name in taken:
        name += "_"
    taken.add(name)
    return name
