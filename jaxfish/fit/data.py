"""The data that a stock is fitted to."""

import dataclasses
from collections.abc import Mapping

import numpy as np


@dataclasses.dataclass(frozen=True)
class CatchData:
    """One stock's series, each with a value for every year. NaN marks a gap in an index.

    Attributes:
        years: Consecutive years.
        catch: The catch in each year.
        indices: Each abundance index by name.
        standard_errors: Log-scale standard errors, for the indices that have them.
        effort: Fishing effort in each year, if known.
        name: The stock's name.
        notices: What the reader took each column for, and what it passed over.
    """

    years: np.ndarray
    catch: np.ndarray
    indices: Mapping[str, np.ndarray]
    standard_errors: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    effort: np.ndarray | None = None
    name: str = "stock"
    notices: tuple[str, ...] = ()
