"""Figures of a feedback rule."""

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxfish.plot.style import (
    GREY,
    colour,
    label_axes,
    legend_above,
    panels,
    shade_quantiles,
)
from jaxfish.policies.result import Feedback
from jaxfish.policies.rules import Simple, stock_of

_MOST = 6  # No more states than this are drawn, and no more controls.


def feedback(result: Feedback) -> Figure:
    """Each rule's control against the stock that it acts on, with the other states at their
    medians; and the fan of futures under the best rule."""
    problem, model = result.problem, result.problem.model
    states, controls = model.states[:_MOST], model.controls[:_MOST]
    count = 2 * len(controls) + len(states)
    figure, axes = panels(count, 2 if count == 4 else 3, size=(4.0, 3.0))
    shapes = [each.policy._shape for each in result.rules.values()]
    simple = next((shape for shape in shapes if isinstance(shape, Simple)), None)
    low, median, high = (np.median(result.state[level], axis=0) for level in (0, 2, -1))
    for j, (axis, name) in enumerate(zip(axes, controls, strict=False)):
        i = min(j, len(model.states) - 1) if simple is None else stock_of(simple, j)
        along = np.linspace(min(0, 2 * low[i]), 1.3 * max(high[i], problem.initial[i]), 200)
        points = np.where(np.arange(median.size) == i, along[:, None], median)
        axis.axvspan(low[i], high[i], color=GREY, alpha=0.12, linewidth=0, label="usual range")
        for order, (kind, each) in enumerate(result.rules.items()):
            is_best = kind == result.policy.kind
            control = jax.vmap(lambda state, rule=each.policy: rule(0.0, state))(points)[:, j]
            label = kind + " (best)" * is_best
            axis.plot(
                along,
                control,
                color=colour(order + 1),
                linewidth=2.4 if is_best else 1.1,
                label=label,
            )
        label_axes(axis, model, model.states[i], name)
    fans = [(name, result.time, result.state[:, :, i]) for i, name in enumerate(states)]
    middles = (result.time[1:] + result.time[:-1]) / 2
    fans += [(name, middles, result.control[:, :, j]) for j, name in enumerate(controls)]
    for axis, (name, time, quantiles) in zip(axes[len(controls) :], fans, strict=True):
        shade_quantiles(axis, time, quantiles, result.levels)
        if name in states and problem.floor is not None:
            axis.axhline(float(problem.floor[states.index(name)]), color="black", linestyle=":")
        label_axes(axis, model, "time", name)
    legend_above(figure, [axes[0], axes[len(controls)]], 4 if count == 4 else 8)
    return figure
