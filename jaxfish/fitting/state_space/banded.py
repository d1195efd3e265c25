"""Cholesky's factorisation of the states' Hessian, at a cost that is linear in the years.

A catch couples all the states of its year, but only through their weighted sum. Carried as a third
state, that sum makes the elimination a Riccati recursion on 3 by 3 matrices. They are written as
scalars, so that under `vmap` each is a vector across the members. Lineax has no banded solver.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

Pair = tuple[Array, Array]  # a value for x and one for f, at each node


class Curvature(NamedTuple):
    """A quadratic form in x = log B and f = log F. Each field has a value for each node.

    Attributes:
        x_precision, f_precision: Of the steps that arrive here; zero at the first node.
        x_by_x, x_by_f: The slopes of the next x.
        xx, xf, ff: The curvature that involves this node alone.
        share: Its weight in the year's sum of x + f.
        ss: The curvature in that sum, at a year's last node; elsewhere zero.
        continues: 0 at a year's last node; elsewhere 1.
    """

    x_precision: Array
    f_precision: Array
    x_by_x: Array
    x_by_f: Array
    xx: Array
    xf: Array
    ff: Array
    share: Array
    ss: Array
    continues: Array


class Factor(NamedTuple):
    """At each node: the pivots of its two steps, and the multipliers of the other states."""

    x_pivot: Array
    f_pivot: Array
    f_on_x: Array
    s_on_x: Array
    x_on_f: Array
    s_on_f: Array

    @property
    def is_positive_definite(self) -> Array:
        return jnp.all((self.x_pivot > 0) & (self.f_pivot > 0))

    @property
    def log_determinant(self) -> Array:
        return jnp.sum(jnp.log(self.x_pivot * self.f_pivot))


class _Form(NamedTuple):
    """The quadratic form that the later nodes leave in x, f and the year's running sum s."""

    xx: Array
    xf: Array
    ff: Array
    xs: Array
    fs: Array
    ss: Array


def factorise(curvature: Curvature) -> Factor:
    """Eliminate the nodes from the last to the first, and at each one x before f."""

    def node(later: _Form, at: Curvature) -> tuple[_Form, Factor]:
        xx, xf, ff, xs, fs, ss = later
        xs, fs, ss = at.continues * xs, at.continues * fs, at.continues * ss + at.ss
        # Express the form in this node's states: through the dynamics, and then through the sum.
        a, b, p = at.x_by_x, at.x_by_f, at.share
        xx, xf, ff = a * a * xx, a * (b * xx + xf), b * (b * xx + 2 * xf) + ff
        xs, fs = a * xs, b * xs + fs
        xs_new, fs_new = xs + p * ss, fs + p * ss
        xx += at.xx + p * (xs + xs_new)
        xf += at.xf + p * (fs + xs_new)
        ff += at.ff + p * (fs + fs_new)

        x_pivot = at.x_precision + xx
        kept, f_on_x, s_on_x = (each * (1 / x_pivot) for each in (at.x_precision, xf, xs_new))
        ff, fs, ss = ff - f_on_x * xf, fs_new - f_on_x * xs_new, ss - s_on_x * xs_new
        xx, xf, xs = kept * xx, kept * xf, kept * xs_new

        f_pivot = at.f_precision + ff
        kept, x_on_f, s_on_f = (each * (1 / f_pivot) for each in (at.f_precision, xf, fs))
        xx, xs, ss = xx - x_on_f * xf, xs - x_on_f * fs, ss - s_on_f * fs
        earlier = _Form(xx, kept * xf, kept * ff, xs, kept * fs, ss)
        return earlier, Factor(x_pivot, f_pivot, f_on_x, s_on_x, x_on_f, s_on_f)

    return jax.lax.scan(node, _Form(*[jnp.zeros(())] * 6), curvature, reverse=True)[1]


def _eliminate(curvature: Curvature, factor: Factor, vector: Pair) -> Pair:
    """Forward substitution, which here runs from the last node to the first."""

    def node(
        later: tuple[Array, Array, Array], inputs: tuple[Curvature, Factor, Array, Array, Pair]
    ) -> tuple[tuple[Array, Array, Array], Pair]:
        (x, f, s), (at, by, x_kept, f_kept, own) = later, inputs
        s = at.continues * s
        x, f = at.x_by_x * x + at.share * s + own[0], at.x_by_f * x + f + at.share * s + own[1]
        f = f - by.f_on_x * x
        earlier = (x_kept * x - by.x_on_f * f, f_kept * f, s - by.s_on_x * x - by.s_on_f * f)
        return earlier, (x, f)

    kept = (curvature.x_precision / factor.x_pivot, curvature.f_precision / factor.f_pivot)
    return jax.lax.scan(
        node, (jnp.zeros(()),) * 3, (curvature, factor, *kept, vector), reverse=True
    )[1]


def _substitute(curvature: Curvature, factor: Factor, vector: Pair) -> Pair:
    """Back substitution: the transpose of `_eliminate`."""
    return jax.linear_transpose(lambda v: _eliminate(curvature, factor, v), vector)(vector)[0]


def solve(curvature: Curvature, factor: Factor, vector: Pair) -> Pair:
    x, f = _eliminate(curvature, factor, vector)
    return _substitute(curvature, factor, (x / factor.x_pivot, f / factor.f_pivot))


def correlate(curvature: Curvature, factor: Factor, normals: Pair) -> Pair:
    """Independent standard normals, turned into a draw whose precision is the Hessian."""
    x, f = normals
    scaled = (x / jnp.sqrt(factor.x_pivot), f / jnp.sqrt(factor.f_pivot))
    return _substitute(curvature, factor, scaled)
