"""Running a traced function on values of another kind, such as symbols, one scalar at a time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from jaxfish.core.errors import InputError
from jaxfish.kernels.graph import Graph
from jaxfish.kernels.inspection import Traced

Value = TypeVar("Value")
_MOST_OPERATIONS = 20_000


class Operation(NamedTuple):
    """One scalar operation.

    Attributes:
        name: That of the function in `jax.lax`, or "constant".
        number: The value of a constant, or the exponent of an "integer_pow".
        source, result: NumPy's letter for the type of the first operand and of the result, such
            as "f" for a float and "b" for a boolean. Both are empty if it has no scalar form.
        varying: Whether it depends on the time, the state or the control.
    """

    name: str
    number: float
    source: str
    result: str
    varying: bool


def interpret(
    traced: Traced,
    arguments: Sequence[np.ndarray],
    apply: Callable[[Operation, list[Value]], Value],
) -> list[list[Value]]:
    """Each result, flattened, of a function of (*parameters, t, state, control).

    Args:
        traced: The function.
        arguments: An array of objects holds the caller's values, and any other array is constant.
        apply: Gives the value of one operation from those of its operands.
    """
    graph, inputs, values = Graph(), [], dict[int, Value]()
    for place, (array, aval) in enumerate(zip(arguments, traced.in_avals, strict=True)):
        if array.dtype != object:
            inputs.append(graph.constants(array, aval))
            continue
        inputs.append(graph.input(array.shape, aval.dtype, varying=place >= len(arguments) - 3))
        values.update(zip(inputs[-1].ravel().tolist(), array.flat, strict=True))
    outputs = [output.ravel().tolist() for output in graph.trace(traced, inputs)]

    # The graph shares its parts, but a formula repeats them, and so can be exponentially longer.
    sizes: dict[int, int] = {}
    for index in graph.ancestors(node for output in outputs for node in output):
        operands = graph.nodes[index].operands
        if index not in values:
            values[index] = apply(_operation(graph, index), [values[each] for each in operands])
        unchanged = [sizes[each] for each in operands if values[each] is values[index]]
        sizes[index] = unchanged[0] if unchanged else 1 + sum(sizes[each] for each in operands)
        if sizes[index] > _MOST_OPERATIONS:
            raise InputError(f"written out, an equation has over {_MOST_OPERATIONS:,} operations")
    return [[values[node] for node in output] for output in outputs]


def _operation(graph: Graph, index: int) -> Operation:
    node = graph.nodes[index]
    if node.op == "opaque":
        return Operation(node.detail, np.nan, "", "", node.varying)
    number = float(node.detail) if node.op == "constant" else np.nan
    number = node.detail.params["y"] if node.op == "integer_pow" else number
    source = graph.nodes[node.operands[0]] if node.operands else node
    return Operation(node.op, number, source.dtype.kind, node.dtype.kind, node.varying)
