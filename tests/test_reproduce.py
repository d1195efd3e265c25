import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfish.reproduce.entries import Cause, compare


def entries_of(cli, paper):
    run = cli("reproduce", paper, "--json")
    assert run.status == 0
    (record,) = run.json["papers"]
    return record["entries"], " ".join(record["notes"])


def column(entries, key):
    return [entry[key] for entry in entries]


def test_a_cause_is_named_only_where_it_gives_the_printed_number():
    cause = Cause("a slip", [9, 2.504, 9])
    entries = compare("1", "abc", "1.00 2.50 3.30", [1.004, 2.0, 3.0], cause)
    assert [entry.verdict for entry in entries] == ["agrees", "a slip", "cause not known (+10%)"]


def test_the_unconverged_sweep_gives_the_printed_table(cli):
    entries, notes = entries_of(cli, "lubangakene")
    assert column(entries, "verdict") == ["agrees"] * 6 + ["sweep not converged"] * 6
    printed = [0.10356, 0.13200, 0.41879, 32.36551, 7.02524, 13.08690]
    assert_allclose(column(entries[6:], "reenacted"), printed, atol=1e-5, rtol=0)
    assert "earns -32091.62" in notes


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.exhaustive
def test_the_flipped_sign_gives_the_printed_table(cli):
    entries, notes = entries_of(cli, "mpele")
    assert column(entries, "verdict") == ["agrees"] * 6 + ["sign in (37b)"] * 9
    assert_allclose([entries[-1]["reenacted"], entries[-1]["ours"]], [90.057223, 100.527573], 1e-5)
    assert "20 non-negative equilibria, 1 of them stable" in notes
    # A finite horizon of 2 earns 1095.10, and leaves little at this discount rate.
    assert "worth 1095.1" in notes and "settles: 18.42129, 18.68349, 18.57843, 52.64319" in notes


def test_the_two_meanings_of_msy_and_what_remains_unexplained(cli):
    entries, _ = entries_of(cli, "mayengo")
    verdicts = np.reshape(column(entries, "verdict"), (4, 4))
    assert (verdicts[:, :2] == "net of the harvest").all()
    assert all(verdict.startswith("cause not known") for verdict in verdicts[:, 2])
    assert (verdicts[:, 3] == "agrees").all()
    exact = [165000, 126923.08, 277500, 203846.15, 127500, 123076.92, 255000, 180769.23]
    reenacted = [entry["reenacted"] for entry in entries if "MSY" in entry["quantity"]]
    assert_allclose(reenacted, exact, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.exhaustive
def test_figures_are_drawn_with_out(cli, tmp_path):
    run = cli("reproduce", "raymond", "--out", tmp_path)
    assert run.status == 0
    assert "at most 0.525" in " ".join(run.out.split())
    drawn = sorted(path.name for path in tmp_path.glob("*.png"))
    assert drawn == [f"raymond-figure-{index}.png" for index in (*range(1, 7), "basins", "cycle")]
    assert "100.0% reach the equilibrium at 157.11, 52.552, 210.04" in " ".join(run.out.split())


def test_an_unknown_paper_is_refused(refused):
    assert "mpele" in refused("reproduce", "darwin")
