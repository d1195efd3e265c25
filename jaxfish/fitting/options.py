"""The choices of a fit, as one object."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from jaxfish.core.distributions import Distribution
from jaxfish.core.errors import InputError, unknown, whole_number
from jaxfish.fitting.space import Restrictions
from jaxfish.integration.integrators import Integrator

Verb = TypeVar("Verb", bound=Callable[..., object])
USUAL_STARTS = 64


@dataclasses.dataclass
class FitOptions:
    """The keywords of `fit`. None stands for a default that depends on the model.

    `is_padded` lengthens a stock's arrays, so that stocks of similar length share a program.
    """

    time: str = "continuous"
    depletion: float | str | None = None
    driver: str = "catch"
    timing: float | Mapping[str, float] | None = None
    estimate: Sequence[str] = ()
    relative: Sequence[str] = ()
    fixed: Mapping[str, Any] | None = None
    bounds: Mapping[str, tuple[float, float]] | None = None
    priors: Mapping[str, Distribution | None] | None = None
    starts: int | None = None
    seed: int = 0
    substeps: int = 8
    integrator: Integrator | str | None = None
    closed: str | Sequence[int] = ()
    inputs: Mapping[str, str] | None = None
    observe: Mapping[str, str] | None = None
    process_error: bool = False
    start: str | None = None
    progress: bool = True
    is_padded: bool = False

    def __post_init__(self) -> None:
        self.estimate, self.relative = (
            [each] if isinstance(each, str) else list(each)
            for each in (self.estimate, self.relative)
        )
        if self.start not in (None, "first", "last"):
            raise unknown("start", self.start, ("first", "last"))
        for name, form in {"inputs": '{"E": "effort"}', "observe": '{"cpue": "k*x"}'}.items():
            if not isinstance(getattr(self, name), Mapping | None):
                raise InputError(f"{name} must be a mapping, such as {form}")
        self.starts = None if self.starts is None else whole_number("starts", self.starts, 1, 4096)
        self.seed = whole_number("seed", self.seed, 0, 2**32 - 1)
        self.substeps = whole_number("substeps", self.substeps, 1, 256)
        if isinstance(self.depletion, str) and self.depletion != "free":
            raise InputError(
                f"depletion must be a positive number or 'free', not {self.depletion!r}"
            )

    def those_for_stocks(self) -> list[str]:
        """The options that were changed, among those that only a stock's fit has."""
        is_changed = {
            "time": self.time != "continuous",
            "driver": self.driver != "catch",
            "depletion": self.depletion not in (None, 1),
            "timing": self.timing not in (None, 0),
            "closed": np.size(self.closed) > 0,
        }
        return [name for name, changed in is_changed.items() if changed]

    @property
    def restrictions(self) -> Restrictions:
        return Restrictions(self.fixed or {}, self.bounds or {}, self.priors or {})


def none_unless_given(*keywords: str) -> Callable[[Verb], Verb]:
    """Pass None for each of these keywords that the caller leaves out.

    The verb's signature shows their usual defaults, but for some models the true ones differ.
    """

    def decorate(verb: Verb) -> Verb:
        @functools.wraps(verb)
        def call(*arguments: object, **given: object) -> object:
            return verb(*arguments, **dict.fromkeys(keywords) | given)

        return cast(Verb, call)

    return decorate
