"""The look that all figures share. Nothing here touches Matplotlib's global state."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfish.core.errors import InputError
from jaxfish.core.status import Result
from jaxfish.models.contract import Model, labelled

# Okabe and Ito's colours, which stay distinct to colour-blind readers.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
GREY = "#666666"


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def literal(text: str) -> str:
    """A user's name as plain text: Matplotlib reads $...$ as maths and hides a leading _."""
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def axis_label(model: Model, name: str) -> str:
    """A state, a control, "time" or "money", with its unit."""
    return literal(labelled(model, name))


def label_axes(axis: Axes, model: Model, across: str, up: str) -> None:
    axis.set(xlabel=axis_label(model, across), ylabel=axis_label(model, up))


def legend_above(
    figure: Figure, axes: Sequence[Axes], columns: int, title: str | None = None
) -> None:
    """One legend above the panels, with the entries of `axes`."""
    entries = [
        pair for axis in axes for pair in zip(*axis.get_legend_handles_labels(), strict=True)
    ]
    figure.legend(
        *zip(*entries, strict=True),
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        title=title,
    )


def require_unbatched(*results: Result) -> None:
    if not results or any(np.ndim(result.status) for result in results):
        raise InputError("a figure needs one result, not a batch: pick a member with jax.tree.map")


def panels(
    count: int = 1, columns: int = 3, *, size: tuple[float, float] = (4.0, 2.8), **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes of `size` inches each, row by row."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = list(np.ravel(figure.subplots(rows, columns, squeeze=False, **options)))
    for unused in axes[count:]:
        unused.remove()
    for axis in axes[:count]:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.25)
    return figure, axes[:count]


def shade_quantiles(
    axis: Axes, along: ArrayLike, quantiles: Array | np.ndarray, levels: Sequence[float]
) -> None:
    """Nested bands between matching quantiles, and a line for the one in the middle, if any."""
    order = np.argsort(levels)
    for depth in range(len(order) // 2):
        low, high = order[depth], order[-1 - depth]
        axis.fill_between(
            along, quantiles[low], quantiles[high], color=colour(0), alpha=0.18 + 0.12 * depth,
            linewidth=0, label=f"{100 * levels[low]:g} to {100 * levels[high]:g}%",
        )  # fmt: skip
    if len(order) % 2:
        middle = order[len(order) // 2]
        label = "median" if levels[middle] == 0.5 else f"{100 * levels[middle]:g}%"
        axis.plot(along, quantiles[middle], color=colour(0), label=label)
