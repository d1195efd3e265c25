"""From what is uncertain to a table of members: factors, and the designs that sample them."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxfish.core.arrays import as_floats
from jaxfish.core.distributions import Distribution, Multivariate, as_distribution, is_multivariate
from jaxfish.core.errors import InputError, unknown, whole_number
from jaxfish.kernels.lanes import add_lane
from jaxfish.models.parameters import Slot, element_names
from jaxfish.models.problem import Problem, position

DESIGNS = ("sobol", "lhs", "random", "grid", "map")
MAX_MEMBERS = 50_000_000
DEFAULT_SIZE = 1024
_GRID_POINTS = 21
# Each name's value for every member. The members are the first axis.
Members = dict[str, np.ndarray]
# What is uncertain: a distribution or a column of values for each name, or a joint distribution or
# a table for a tuple of names. A data frame also serves.
Vary = Mapping[Any, Distribution | Multivariate | ArrayLike]
# What spreadsheets, R, pandas and samplers call a column that only numbers the rows.
RUN_NUMBERS = re.compile(
    r"\W*((run|draw|sample|replicate|rep|member|sim|simulation|iteration|iter|chain|row|trial)"
    r"[\W_]*(id|no|nr|num|number)?|id|no|index|unnamed: \d+|)\W*",
    re.IGNORECASE,
)


class Factors:
    """The independent sources of uncertainty, each driven by one number between 0 and 1.

    Each element under a distribution is a factor, and so is the whole of a multivariate one.
    Columns of values are joint draws: together they are one factor, which picks a row.

    Attributes:
        names: Of the factors.
        varied: The names of what they set in the problem.
        distributions, columns: The two kinds of entry in `vary`.
    """

    def __init__(self, problem: Problem, vary: Vary | None) -> None:
        entries = named_entries(problem, vary)
        self.varied = [name for key, _ in entries for name in _names_in(key)]
        self.distributions: dict[Any, Any] = {}
        self.columns: Members = {}
        self._bases = {name: np.asarray(problem.get(name), float) for name in self.varied}
        self.names: list[str] = []
        for key, source in entries:
            if is_multivariate(source):
                self.distributions[key] = source
                self.names.append("+".join(_names_in(key)))
            elif isinstance(key, tuple):
                self.columns |= self._split(key, source)
            elif (distribution := as_distribution(source)) is not None:
                self.distributions[key] = distribution
                labels = np.array(element_names(key, self._bases[key].shape))
                self.names += labels[self._moving(key)].tolist()
            else:
                self.columns[key] = _column(key, source, self._bases[key].shape)
        if self.columns:
            self.names.append("+".join(self.columns))
        if not self.names:
            raise InputError("nothing varies: a relative distribution leaves a zero at zero")
        _refuse_overlap(problem, self.varied)

    @property
    def has_multivariate(self) -> bool:
        return any(map(is_multivariate, self.distributions.values()))

    def _split(self, names: tuple[str, ...], source: object) -> Members:
        """Joint draws by name, from a table with a column for each element of each name."""
        label, sizes = ", ".join(names), [self._bases[name].size for name in names]
        if as_distribution(source) is not None:
            raise InputError(f"{label} together need a multivariate distribution, or a table")
        rows = as_floats(label, source)
        if rows.ndim != 2 or rows.shape[1] != sum(sizes) or not len(rows):
            raise InputError(f"each draw of {label} needs {sum(sizes)} values, in a row of its own")
        parts = zip(names, np.split(rows, np.cumsum(sizes)[:-1], axis=1), strict=True)
        return {name: part.reshape(-1, *self._bases[name].shape) for name, part in parts}

    def _joint_draws(self, key: str | tuple[str, ...], unit: np.ndarray) -> Members:
        """A joint distribution has no quantiles. So each different number in `unit` stands for an
        independent draw, and the numbers seed those draws."""
        different, places = np.unique(unit, return_inverse=True)
        rng = np.random.default_rng(different[:8].view(np.uint64))
        try:
            rows = self.distributions[key].rvs(size=len(different), random_state=rng)
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot draw {', '.join(_names_in(key))}: {error}") from None
        return self._split(_names_in(key), np.reshape(rows, (len(different), -1))[places])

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

    def _quantiles(self, unit: np.ndarray, is_map: bool = False) -> Members:
        members: Members = {}
        used = 0
        for name, distribution in self.distributions.items():
            if is_multivariate(distribution):
                members, used = members | self._joint_draws(name, unit[:, used]), used + 1
                continue
            base, moving = self._bases[name], self._moving(name)
            values = np.zeros((len(unit), base.size))
            shares = unit[:, used : used + moving.size]
            values[:, moving] = (
                _across(distribution, shares) if is_map else distribution.ppf(shares)
            )
            if getattr(distribution, "relative", False):
                values *= base.ravel()
            members[name], used = values.reshape(-1, *base.shape), used + moving.size
        return members

    def sample(self, design: str, size: int | None, seed: int) -> Members:
        if design not in DESIGNS:
            raise unknown("design", design, DESIGNS)
        size = None if size is None else whole_number("size", size, 1, MAX_MEMBERS)
        if design in ("grid", "map"):
            return self._grid(size or _GRID_POINTS, is_map=design == "map")
        if not self.columns or size not in (None, self.rows):
            return self.at(unit_sample(design, size or DEFAULT_SIZE, len(self.names), seed))
        if not self.distributions:
            return self.columns
        return self._quantiles(unit_sample(design, self.rows, len(self.names), seed)) | self.columns

    def _grid(self, points: int, is_map: bool) -> Members:
        if self.has_multivariate:
            raise InputError("a grid cannot follow a multivariate distribution: give each a range")
        if is_map and points < 2:
            raise InputError("a map needs a size of at least 2, for the ends of its ranges")
        sampled = len(self.names) - bool(self.columns)
        shape = (points,) * sampled + tuple(len(column) for column in self.columns.values())
        if np.prod(shape, dtype=float) > MAX_MEMBERS:
            raise InputError(f"a grid of shape {shape} has over {MAX_MEMBERS:,} members")
        indices = np.indices(shape).reshape(len(shape), -1)
        members = self._quantiles((indices[:sampled].T + 0.5) / points, is_map)
        axes = zip(self.columns.items(), indices[sampled:], strict=True)
        return members | {name: column[index] for (name, column), index in axes}


def _across(distribution: Distribution, shares: np.ndarray) -> np.ndarray:
    """A grid's quantiles, spread evenly over the whole range of the distribution. One that has no
    end is cut at the grid's own outermost quantiles."""
    first, last = shares.min(initial=0.5), shares.max(initial=0.5)
    ends = np.asarray(distribution.ppf(np.array([0.0, 1.0])))
    ends = ends if np.isfinite(ends).all() else distribution.ppf(np.array([first, last]))
    return np.interp(shares, [first, last], ends)


def _names_in(key: str | tuple[str, ...]) -> tuple[str, ...]:
    names = key if isinstance(key, tuple) else (key,)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"each key of vary must be a name or a tuple of names, not {key!r}")
    return names


def named_entries(problem: Problem, vary: Vary | None) -> list[tuple[Any, Any]]:
    """The items of `vary`, less any column that only numbers the runs."""
    entries = list(vary.items()) if hasattr(vary, "items") and vary is not None else []

    def numbers_runs(place: int, name: object, source: Any) -> bool:
        if not isinstance(name, str) or not hasattr(source, "__len__") or problem._knows(name):
            return False
        if RUN_NUMBERS.fullmatch(name):
            return True
        # Under any other name it might be a misspelt parameter, so it must count, and is reported.
        counts = (np.arange(np.size(source)) + first for first in (0, 1))
        if place or not any(np.array_equal(source, each) for each in counts) or len(source) < 5:
            return False
        warnings.warn(f"the column {name} is taken for run numbers, and left out", stacklevel=2)
        return True

    entries = [entry for place, entry in enumerate(entries) if not numbers_runs(place, *entry)]
    if not entries:
        raise InputError("vary must map at least one parameter to a distribution or to values")
    return entries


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
