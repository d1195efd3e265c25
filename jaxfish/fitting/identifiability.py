"""Parameters that the data cannot tell apart, and the combinations of them that they can tell."""

import fractions
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import qr

from jaxfish.core.text import number
from jaxfish.fitting.estimate import Estimate

# A combination counts as known if its standard error on the log scale is below the first figure,
# and is below the second as a share of that of the least known one.
_KNOWN, _CONTRAST = 0.5, 0.1
_NEGLIGIBLE = (
    0.1  # A quantity is left out if it moves the combination less than this, beside the rest.
)


def confounded(estimate: Estimate, vague: Sequence[str]) -> Iterator[str]:
    """A sentence for each combination of the `vague` quantities that is well determined.

    Among the logarithms of the quantities, those are the directions of least variance. They are
    put in reduced row echelon form, so that each involves as few of the quantities as it can.
    """
    vague = [name for name in vague if estimate.values[name] != 0]
    if len(vague) < 2:
        return
    values = np.array([estimate.values[name] for name in vague])
    columns = [estimate.study.columns[name] for name in vague]
    slopes = estimate.best.evaluation.slopes.quantities[columns] / values[:, None]
    own = (estimate.own_errors.quantities[columns] / values) ** 2
    covariance = slopes @ estimate.covariance @ slopes.T + np.diag(own)
    if not np.isfinite(covariance).all():
        return
    variances, directions = np.linalg.eigh(covariance)
    known = directions[:, variances < min(_KNOWN**2, _CONTRAST**2 * variances[-1])].T
    if not len(known):
        return
    leading = np.sort(qr(known, mode="r", pivoting=True)[1][: len(known)])
    for powers in np.linalg.solve(known[:, leading], known):
        error = np.sqrt(abs(powers @ covariance @ powers))
        parts = np.abs(powers) * np.sqrt(np.diag(covariance))
        is_in = parts > _NEGLIGIBLE * parts.max()
        if is_in.sum() > 1:
            names, first = np.array(vague)[is_in].tolist(), abs(powers[is_in][0])
            text, value = _combination(
                names, values[is_in], powers[is_in] / powers[is_in][0], error / first
            )
            yield (
                f"The data cannot tell {', '.join(names[:-1])} and {names[-1]} apart: they "
                f"determine only {text}, which is {value}. Fix one of them, or give it a prior."
            )


def _is_simple(numbers: np.ndarray) -> bool:
    nearest = [float(fractions.Fraction(x).limit_denominator(2)) for x in numbers]
    return bool(np.allclose(numbers, nearest, rtol=0.03))


def _combination(
    names: list[str], values: np.ndarray, powers: np.ndarray, error: float
) -> tuple[str, str]:
    """As a product of powers; or as a sum, if only that has simple numbers. Also its value."""
    weights = powers / values * values[0]
    if _is_simple(weights) and not _is_simple(powers):
        weights = np.round(2 * weights) / 2
        terms = [
            f"{'-' if w < 0 else '+'} {f'{abs(w):g}*' * bool(abs(w) != 1)}{n}"
            for n, w in zip(names, weights, strict=True)
        ]
        spread = f"with a standard error of {number(error * abs(values[0]), 2)}"
        return " ".join(terms)[2:], f"{number(weights @ values, 4)}, {spread}"
    powers = np.round(2 * powers) / 2 if _is_simple(powers) else np.round(powers, 2)
    terms = [
        f"{'/' if power < 0 else '*'}{name if value > 0 else f'(-{name})'}"
        + f"^{abs(power):g}" * bool(abs(power) != 1)
        for name, value, power in zip(names, values, powers, strict=True)
    ]
    product = np.prod(np.abs(values) ** powers)
    return "".join(terms)[1:], f"{number(product, 4)}, with a standard error of {100 * error:.2g}%"
