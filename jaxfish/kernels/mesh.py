"""Running a traced program on every CPU device at once, without a deadlock.

JAX splits a large batch of LAPACK calls over XLA's thread pool, and waits for the parts on one of
that pool's own threads. Once every thread is waiting, nothing ever runs. A larger pool would only
make that rarer, since one device may make several such calls at a time. So each batch is cut into
slices that are too small for JAX to split. The devices keep the cores busy in any case.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import Array, PyTree

# JAX splits a batch from this many floating-point operations. It counts none of its routines as
# costing more than the second figure times the cube of the matrix's size.
_SPLIT_FROM, _MOST_COST = 200_000, 32
_LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal"),
}


def traced_for_a_mesh(
    function: Callable[..., PyTree], *arguments: PyTree
) -> tuple[Callable[..., PyTree], PyTree]:
    """`function` for arguments of these shapes, safe to call under `shard_map`; and its result's
    shape.

    It is traced here, outside the mesh, because Lineax's checks of shape fail under one.
    """
    plain = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*plain)
    traced = _rewritten(traced) if jax.default_backend() == "cpu" else traced
    run, structure = jaxpr_as_fun(traced), jax.tree.structure(shapes)
    return lambda *own: jax.tree.unflatten(structure, run(*jax.tree.leaves(own))), shapes


def _rewritten(part: Any) -> Any:
    """A jaxpr, or a parameter that holds some, with its batches sliced. If it has no such batch it
    is returned as the same object, which keeps JAX's caches of it."""
    if isinstance(part, Jaxpr):
        equations = [_rewritten_equation(equation) for equation in part.eqns]
        return part if _are_same(equations, part.eqns) else part.replace(eqns=equations)
    if isinstance(part, ClosedJaxpr):
        inner = _rewritten(part.jaxpr)
        return part if inner is part.jaxpr else ClosedJaxpr(inner, part.consts)
    if isinstance(part, tuple) and not _are_same(items := list(map(_rewritten, part)), part):
        return getattr(part, "_make", tuple)(items)
    return part


def _are_same(new: Iterable[object], old: Iterable[object]) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _rewritten_equation(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive.name not in _LAPACK:
        params = {name: _rewritten(value) for name, value in equation.params.items()}
        is_same = _are_same(params.values(), equation.params.values())
        return equation if is_same else equation.replace(params=params)
    operands: list[Any] = [variable.aval for variable in equation.invars]
    batch = operands[0].shape[:-2]
    size = max(side for operand in operands for side in operand.shape[len(batch) :])
    most = max(1, _SPLIT_FROM // (_MOST_COST * max(size, 1) ** 3 + 1))
    if np.prod(batch) <= most:
        return equation

    def in_slices(*arrays: Array) -> Any:
        call = functools.partial(equation.primitive.bind, **equation.params)
        rows = [array.reshape(-1, *array.shape[len(batch) :]) for array in arrays]
        results = jax.lax.map(lambda matrices: call(*matrices), rows, batch_size=most)
        return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)

    (call,) = jax.make_jaxpr(jax.jit(in_slices))(*operands).eqns
    return equation.replace(primitive=call.primitive, params=call.params)
