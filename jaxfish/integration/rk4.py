"""The classical Runge-Kutta method as a Diffrax solver.

Diffrax has no RK4, and its general Runge-Kutta step loops over stages through a buffer. This one
is written out, so that it compiles to straight code.
"""

from typing import Any, ClassVar

import diffrax
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

Time = int | float | Array | np.ndarray


class RK4(diffrax.AbstractAdaptiveSolver):
    """Fourth order, with third-order dense output.

    Its error estimate is the gap to a second-order rule: free, and enough to spot a step that is
    too long for the dynamics.
    """

    term_structure: ClassVar[Any] = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = diffrax.ThirdOrderHermitePolynomialInterpolation

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 4

    def error_order(self, terms: diffrax.AbstractTerm) -> int:
        return 3

    def init(
        self, terms: diffrax.AbstractTerm, t0: Time, t1: Time, y0: PyTree, args: PyTree
    ) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: Time, y0: PyTree, args: PyTree) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Time,
        t1: Time,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: ArrayLike,
    ) -> Any:
        dt = terms.contr(t0, t1)

        def over(share: float, slope: PyTree) -> Any:
            return terms.prod(slope, jax.tree.map(lambda whole: share * whole, dt))

        def ahead(share: float, slope: PyTree) -> Any:
            return jax.tree.map(lambda y, change: y + change, y0, over(share, slope))

        f1 = terms.vf(t0, y0, args)
        f2 = terms.vf((t0 + t1) / 2, ahead(0.5, f1), args)
        f3 = terms.vf((t0 + t1) / 2, ahead(0.5, f2), args)
        f4 = terms.vf(t1, ahead(1.0, f3), args)
        y1 = ahead(1 / 6, jax.tree.map(lambda a, b, c, d: a + d + 2 * (b + c), f1, f2, f3, f4))
        error = over(1 / 6, jax.tree.map(lambda a, b, c, d: a + d - (b + c), f1, f2, f3, f4))
        dense = {"y0": y0, "y1": y1, "k0": over(1.0, f1), "k1": over(1.0, f4)}
        return y1, error, dense, None, diffrax.RESULTS.successful
