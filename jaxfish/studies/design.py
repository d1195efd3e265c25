"""From what is uncertain to a table of members: factors, and the designs that sample them."""

import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxfish.core.arrays import as_floats
from jaxfish.core.distributions import Distribution, as_distribution
from jaxfish.core.errors import InputError, unknown, whole_number
from jaxfish.kernels.lanes import add_lane
from jaxfish.models.parameters import Slot, element_names
from jaxfish.models.problem import Problem, position

DESIGNS = ("sobol", "lhs", "random", "grid")
MAX_MEMBERS = 50_000_000
DEFAULT_SIZE = 1024
_GRID_POINTS = 21
# Each name's value for every member. The members are the first axis.
Members = dict[str, np.ndarray]
# What is uncertain: a distribution or a column of values for each name. A data frame also serves.
Vary = Mapping[str, Distribution | ArrayLike]


class Factors:
    """The independent sources of uncertainty, each driven by one number between 0 and 1.

    Each element under a distribution is a factor. Columns of values are joint draws: together
    they are one factor, which picks a row.
    """

    def __init__(self, problem: Problem, vary: Vary | None) -> None:
        if vary is None or not hasattr(vary, "items") or not len(vary.keys()):
            raise InputError("vary must map at least one parameter to a distribution or to values")
        self.distributions: dict[str, Any] = {}
        self.columns: Members = {}
        self._bases = {name: np.asarray(problem.get(name), float) for name, _ in vary.items()}
        self.names: list[str] = []
        for name, source in vary.items():
            if (distribution := as_distribution(source)) is not None:
                self.distributions[name] = distribution
                labels = np.array(element_names(name, self._bases[name].shape))
                self.names += labels[self._moving(name)].tolist()
            else:
                self.columns[name] = _column(name, source, self._bases[name].shape)
        if self.columns:
            self.names.append("+".join(self.columns))
        if not self.names:
            raise InputError("nothing varies: a relative distribution leaves a zero at zero")
        _refuse_overlap(problem, list(self._bases))

    def _moving(self, name: str) -> np.ndarray:
        is_relative = getattr(self.distributions[name], "relative", False)
        return np.flatnonzero((self._bases[name] != 0) | (not is_relative))

    @property
    def rows(self) -> int:
        lengths = {name: len(column) for name, column in self.columns.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(f"a table needs columns of one length, not {lengths}; or use a grid")
        return next(iter(lengths.values()))

    def at(self, unit: np.ndarray) -> Members:
        """The members at the points `unit`, which has a column for each factor."""
        drawn = take(self.columns, (unit[:, -1] * self.rows).astype(int)) if self.columns else {}
        return self._quantiles(unit) | drawn

    def _quantiles(self, unit: np.ndarray) -> Members:
        members, used = {}, 0
        for name, distribution in self.distributions.items():
            base, moving = self._bases[name], self._moving(name)
            values = np.zeros((len(unit), base.size))
            values[:, moving] = distribution.ppf(unit[:, used : used + moving.size])
            if getattr(distribution, "relative", False):
                values *= base.ravel()
            members[name], used = values.reshape(-1, *base.shape), used + moving.size
        return members

    def sample(self, design: str, size: int | None, seed: int) -> Members:
        if design not in DESIGNS:
            raise unknown("design", design, DESIGNS)
        size = None if size is None else whole_number("size", size, 1, MAX_MEMBERS)
        if design == "grid":
            return self._grid(size or _GRID_POINTS)
        if not self.columns or size not in (None, self.rows):
            return self.at(unit_sample(design, size or DEFAULT_SIZE, len(self.names), seed))
        if not self.distributions:
            return self.columns
        return self._quantiles(unit_sample(design, self.rows, len(self.names), seed)) | self.columns

    def _grid(self, points: int) -> Members:
        sampled = len(self.names) - bool(self.columns)
        shape = (points,) * sampled + tuple(len(column) for column in self.columns.values())
        if np.prod(shape, dtype=float) > MAX_MEMBERS:
            raise InputError(f"a grid of shape {shape} has over {MAX_MEMBERS:,} members")
        indices = np.indices(shape).reshape(len(shape), -1)
        members = self._quantiles((indices[:sampled].T + 0.5) / points)
        axes = zip(self.columns.items(), indices[sampled:], strict=True)
        return members | {name: column[index] for (name, column), index in axes}


def unit_sample(design: str, size: int, dimensions: int, seed: int) -> np.ndarray:
    """Points strictly inside the unit cube."""
    rng = np.random.default_rng(whole_number("seed", seed, 0, 2**63))
    if design == "random":
        return rng.uniform(2**-53, 1, (size, dimensions))
    from scipy.stats import qmc  # slow to import

    if design == "lhs":
        return qmc.LatinHypercube(dimensions, rng=rng).random(size).clip(2**-53, 1 - 2**-53)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        return qmc.Sobol(dimensions, bits=30, rng=rng).random(size) + 2**-31


def count(members: Mapping[str, np.ndarray]) -> int:
    return len(next(iter(members.values())))


def take(members: Mapping[str, np.ndarray], rows: slice | np.ndarray | jax.Array) -> Members:
    return {name: values[rows] for name, values in members.items()}


def in_lanes(problem: Problem, members: Members) -> Problem:
    """One lane-wise problem that holds all the members. What they share has a single lane."""
    paths = dict.fromkeys(position(problem, name)[0] for name in members)
    paths |= {("initial",): None} if problem._formulas else {}

    def varied(problem: Problem) -> list[Any]:
        return [Slot(path, None, "").find(problem) for path in paths]

    values = jax.vmap(lambda one: varied(problem.set(**one)), out_axes=-1)(members)
    return eqx.tree_at(varied, add_lane(problem), values, is_leaf=lambda node: node is None)


def _column(name: str, source: Any, shape: tuple[int, ...]) -> np.ndarray:
    values = _aligned_copy(source) if _is_real(source) else as_floats(name, source)
    if values.ndim == 0 or not 0 < len(values) <= MAX_MEMBERS:
        raise InputError(f"vary needs a distribution or a list of values for {name}")
    if values[0].size not in (1, np.prod(shape)):
        raise InputError(f"each draw of {name} needs {np.prod(shape)} values, not {values[0].size}")
    return values


def _is_real(source: Any) -> bool:
    return type(source) is np.ndarray and source.dtype.kind == "f"


def _aligned_copy(values: np.ndarray) -> np.ndarray:
    """On a 64-byte boundary, where JAX can use it without another copy."""
    room = np.empty(values.size + 8)
    first = -room.ctypes.data % 64 // 8
    copy = room[first : first + values.size].reshape(values.shape)
    copy[...] = values
    return copy


def _refuse_overlap(problem: Problem, names: list[str]) -> None:
    places = [position(problem, name) for name in names]
    for later, (path, index) in enumerate(places):
        for name, (other_path, other_index) in zip(names, places[:later], strict=False):
            if path == other_path and (index == other_index or not index or not other_index):
                raise InputError(f"{name} and {names[later]} vary the same value: keep one")
