"""A fit's search and intervals rest on derivatives, which a switch that moves makes wrong."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxfish.fitting.any_model.search import process_of
from jaxfish.fitting.estimate import Estimate
from jaxfish.fitting.study import Study
from jaxfish.integration.switches import may_switch, require_no_moving_switch
from jaxfish.kernels.lanes import add_lane
from jaxfish.models.forcing import Forced
from jaxfish.models.parameters import slots

_INTERVALS_A_ROW = 4


def require_smooth_fit(study: Study, estimate: Estimate) -> None:
    """Raise if the fitted path meets such a switch. `study` is that with observation error."""
    process = process_of(study)
    if not may_switch(process.base.model):
        return
    times = study.path_times - study.path_times[0]
    grid = np.linspace(0, times[-1], _INTERVALS_A_ROW * (len(times) - 1) + 1)
    problem = process.base.set(**{name: estimate.values[name] for name in process.names})
    edges = np.searchsorted(process.timeline.edges, (grid[1:] + grid[:-1]) / 2) - 1
    control = np.asarray(process.controls(add_lane(problem)))[edges, :, 0]
    state = np.transpose(
        [np.interp(grid, times, estimate.paths[name]) for name in problem.model.states]
    )
    count = len(problem.lower)
    names = {("model", *slot.path): name for name, slot in slots(problem.model).items()}
    series = {
        names[path] + (str([i + 1 for i in index]) if index else ""): {
            "times": times,
            "values": values,
        }
        for (path, index), values in zip(process.driven, process.inputs.T[count:], strict=True)
    }
    model = Forced(problem.model, **series) if series else problem.model
    problem = eqx.tree_at(
        lambda each: (each.model, each.horizon), problem, (model, np.asarray(times[-1]))
    )
    require_no_moving_switch(
        problem, jnp.asarray(state), jnp.asarray(control[:, :count]), process.names
    )
