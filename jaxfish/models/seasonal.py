"""Parameters that follow the seasons."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.core.errors import InputError, unknown
from jaxfish.models.contract import Model, Values, Wrapper
from jaxfish.models.parameters import (
    Numbers,
    positive,
    slots,
    with_array_parameters,
    with_shape,
    with_values,
)


class Seasonal(Wrapper):
    r"""Any model, with parameters that follow the seasons. Each is multiplied by

    $$1 + \text{amplitude} \times \sin \frac{2 \pi (t - \text{phase})}{\text{period}} .$$

    `Seasonal(model, r={"amplitude": 0.3, "period": 12})` adds the parameters `r_amplitude`,
    `r_period` and `r_phase`, each of the shape of `r`.
    """

    model: Model
    amplitudes: dict[str, Array]
    phases: dict[str, Array]
    periods: dict[str, Array] = positive()

    def __init__(self, model: Model, /, **seasons: Mapping[str, Numbers]) -> None:
        self.model = with_array_parameters(model)
        known = slots(self.model)
        terms: dict[str, dict[str, Array]] = {"amplitude": {}, "period": {}, "phase": {}}
        for name, season in seasons.items():
            if name not in known:
                raise unknown("seasonal parameter", name, known)
            if not isinstance(season, Mapping) or not {"amplitude", "period"} <= set(season):
                raise InputError(f"the season of {name} needs an amplitude and a period")
            for term, value in {"phase": 0.0, **season}.items():
                if term not in terms:
                    raise unknown(f"key in the season of {name}", term, terms)
                key = f"{name}_{term}"
                terms[term][key] = with_shape(key, value, known[name].value.shape)
        self.amplitudes, self.periods, self.phases = terms.values()

    def _evaluate(self, equation: Callable[..., Values], t: Array, *point: Array | None) -> Values:
        known, values = slots(self.model), {}
        for key, amplitude in self.amplitudes.items():
            name = key.removesuffix("_amplitude")
            turns = (t - self.phases[f"{name}_phase"]) / self.periods[f"{name}_period"]
            values[name] = known[name].value * (1 + amplitude * jnp.sin(2 * jnp.pi * turns))
        return equation(with_values(self.model, values), t, *point)
