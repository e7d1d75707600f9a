import numpy as np
import pytest
from loops import SKEWED, model
from running import run, run_json
from scipy.stats import chi2, ncx2

from stealthbound.report.tuning import tuned
from stealthbound.verify import tune

COLOURED = model(SKEWED, observer={"L": [[0.1, 0], [0, -0.1], [0.05, 0]]})


def test_rate_from_threshold_and_back():
    data = run_json("tune", "ttc")
    assert (data["window"], data["threshold"], data["tpr"], data["white"]) == (5, 12, None, True)
    assert data["far"] == pytest.approx(0.034788, abs=1e-6)
    assert data["seconds_between_false_alarms"] == pytest.approx(0.1 / data["far"])
    assert run_json("tune", "ttc", "--far", data["far"])["threshold"] == pytest.approx(12)
    assert tune("ttc", window=4, threshold=1).far == pytest.approx(0.9098, abs=1e-4)


def test_the_optimum_is_that_of_a_fine_grid():
    data = run_json("tune", "ttc", "--optimize", "--noncentrality", 15, "--w1", 0.4, "--l-max", 8)
    levels = np.linspace(1, 40, 20_000)
    for row in data["optimum"]["windows"]:
        far, tpr = chi2.sf(levels, row["window"]), ncx2.sf(levels, row["window"], 3 * row["window"])
        assert row["objective"] == pytest.approx((0.4 * tpr - far)[far < 0.05].max(), abs=1e-4)
        assert row["far"] < 0.05
    assert (data["window"], data["noncentrality"]) == (7, 21)
    assert 0.4 * data["tpr"] - data["far"] == pytest.approx(data["optimum"]["objective"])


def test_an_attack_file_is_judged_by_its_residues(here):
    (here / "step.csv").write_text("ay_position\n0\n0\n" + "0.1\n" * 10, encoding="utf-8")
    data = run_json("tune", "ttc", "--attack", "step.csv", "--window", 1, "--far", 0.05)
    steps = data["attack"]
    assert steps["start"] == 2 and steps["tpr"][:2] == pytest.approx([0.05, 0.05])
    assert steps["noncentrality"][2] == pytest.approx(0.01 / 0.00107313706)
    # The estimate follows a constant bias, which then leaves no residual.
    assert steps["noncentrality"][-1] < 1e-6
    assert data["tpr"] == pytest.approx(np.mean(steps["tpr"][2:]))


def test_correlated_residues_are_named():
    result = tune(COLOURED, noncentrality=0)
    assert result.tpr == pytest.approx(result.far) and result.far > 1.1 * chi2.sf(11, 6)
    assert "NOT chi-squared" in "".join(tuned(result))
    assert tune(COLOURED, noncentrality=4, optimise=True, l_max=4).far < 0.05
    simulated = tune(COLOURED, detector="cusum", threshold=6)
    assert simulated.far_method == "simulation" and "SIMULATION" in "".join(tuned(simulated))


@pytest.mark.parametrize(
    "flags",
    [
        "--threshold 1e100 --noncentrality 1e9",
        "--threshold 1e-300 --noncentrality 1e-300",
        "--threshold 1e9 --noncentrality 1e9",
        "--far 1e-300 --noncentrality 3",
    ],
)
@pytest.mark.parametrize("kind", ["chi2", "cusum", "mewma"])
def test_extremes_give_rates(kind, flags):
    data = run_json("tune", "ttc", "--detector", kind, *flags.split())
    assert 0 <= data["far"] <= data["tpr"] + 1e-12 <= 1 + 1e-9


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--far 1.5", "between 0 and 1"),
        ("--detector cusum --bias 4 --far 0.1", "below 0.0455003"),
        ("--detector none", "no detector"),
        ("--noncentrality -1", "from 0 to"),
        ("--noncentrality 1 --attack a.csv", "found both"),
        ("--scale 2", "applies to cusum"),
        ("--detector cusum --scale 0", "from 0.001 to 1000"),
        ("--eps 0.1", "applies to --optimise"),
        ("--optimise", "needs an attack"),
        ("--optimise --noncentrality 1 --l-max 1", "from 2 to"),
        ("--optimise --noncentrality 1 --w1 2", "from 0 to 1"),
        ("--optimise --noncentrality 1 --detector mewma", "--detector chi2"),
    ],
)
def test_impossible_requests_say_what_is_possible(flags, message):
    result = run("tune", "ttc", *flags.split())
    assert result.exit_code == 2 and message in result.stderr
