"""Published series, against independent maximum-likelihood fits and published assessments."""

import dataclasses

import numpy as np
import pytest

import jaxfish
from jaxfish import LogNormal

pytestmark = [pytest.mark.heavy, pytest.mark.filterwarnings("error::RuntimeWarning")]


@pytest.mark.parametrize(
    ("name", "time", "depletion", "msy", "nll"),
    [
        ("polacheck_albacore", "annual", 1, 19.4525, -18.05554),
        ("polacheck_albacore", "continuous", 1, 19.4763, -17.62014),
        ("polacheck_lobster", "annual", 1, 1758.29, -7.19132),
        ("polacheck_lobster", "continuous", 1, 1631.15, -6.98612),
        ("haddon_abalone", "annual", "free", 888.876, -41.37511),
        ("haddon_abalone", "continuous", "free", 884.672, -40.07486),
        ("yellowfin_pella1969", "annual", "free", 146470, -13.20085),
        ("yellowfin_pella1969", "continuous", "free", 150973, -13.30059),
        ("aspic_swordfish_north", "continuous", 0.875, 14267.9, 0.84151),
    ],
)
def test_maximum_likelihood_references(reference_data, name, time, depletion, msy, nll):
    data = jaxfish.read_catches(reference_data / f"{name}.csv")
    fit = jaxfish.fit(data, time=time, depletion=depletion)
    assert fit.ok
    assert fit.nll == pytest.approx(nll, abs=2e-5)
    assert fit.msy == pytest.approx(msy, rel=1e-4)
    if "lobster" in name:
        assert "do not identify r" in fit.warnings[0]


def test_south_swordfish_against_jabbas_intervals(reference_data):
    files = [reference_data / f"iccat_swordfish_south{end}.csv" for end in ("", "_se")]
    data = jaxfish.read_catches(*files, drop="index")
    widened = {name: np.hypot(errors, 0.2) for name, errors in data.standard_errors.items()}
    priors = {
        "K": LogNormal(200_000, 0.833),
        "r": LogNormal(0.42, 0.37),
        "depletion": LogNormal(1, 0.246),
    }
    as_stated, evened = (
        jaxfish.fit(
            table, "pella-tomlinson", time="annual", depletion="free", fixed={"shape": 1.188},
            priors=priors,
        )
        for table in (data, dataclasses.replace(data, standard_errors=widened))
    )  # fmt: skip
    for fit in (as_stated, evened):
        assert fit.ok and len(fit.series) == 7 and 12616 < fit.msy < 15370
    # JABBA adds that 0.2 to every error, and the status depends on how the indices are weighted.
    assert 0.545 < evened.paths["b_bmsy"][-2] < 1.018 < as_stated.paths["b_bmsy"][-2]
