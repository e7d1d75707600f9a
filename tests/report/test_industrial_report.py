"""Plots, pages and sweeps of loops with PID control, dead time, loads and ranges."""

from dataclasses import replace

import numpy as np
import pytest

from stealthbound import verify
from stealthbound.report import write_report
from stealthbound.report.figures import figure_of
from stealthbound.report.tube_plots import proof_tube
from stealthbound.sweep import sweep
from tests.support.industrial import RANGES, basin, oven

pytestmark = pytest.mark.usefixtures("few_false_alarms")


def labels(figure):
    return [axes.get_ylabel().replace("\n", " ") for axes in figure.axes]


def test_a_run_shows_its_outside_signals_and_each_detector():
    result = verify.simulate(basin(), vary=True)
    figure = figure_of(result)
    assert labels(figure)[-4:] == [
        "disturbance demand",
        "set-point of gauge",
        "bound gauge, meter",
        "chi2 gauge",
    ]
    assert not [each for each in labels(figure) if "[k-" in each or "added" in each]
    q = result.simulation.r[0, :, 0] ** 2 / result.model.S[0, 0]
    assert np.allclose(figure.axes[-1].lines[0].get_ydata(), np.convolve(q, [1, 1])[:-1])


def test_reach_is_drawn_for_an_output():
    result = verify.reach(oven(), noise="none", horizon=6)
    for figure in (figure_of(result), proof_tube(result.statement)):
        assert labels(figure) == ["T"]
        assert np.allclose(figure.axes[0].lines[-1].get_ydata(), result.outputs["T"].upper)


def test_a_page_has_the_ranges_and_the_attacks_plant(tmp_path):
    found = verify.certify(
        oven(parameters=RANGES, safe={"T": [49.8, 50.2]}), noise="none", out=tmp_path
    )
    for target in (found, found.proof):
        page = write_report(target, out=tmp_path).path.read_text("utf-8")
        assert "The plants" in page and "in this run" in page


@pytest.mark.usefixtures("no_layout")
def test_a_page_of_a_plant_with_no_declared_state(tmp_path):
    report = write_report(oven(), out=tmp_path, horizon=4, noise="none")
    assert report.verdict == "safe"
    assert "False alarms against reach" in report.path.read_text("utf-8")


@pytest.mark.usefixtures("no_layout")
def test_a_sweep_bounds_the_output(tmp_path):
    (row,) = sweep(oven(), horizon=6, noise="none", out=tmp_path).rows
    most = verify.reach(oven(), noise="none", horizon=6).outputs["T"].upper.max() - 50
    assert row.worst == {"T": pytest.approx(most, rel=1e-3)}
    assert row.worst_reach == pytest.approx(most / 0.5, rel=1e-3)


@pytest.mark.usefixtures("no_layout")
def test_a_models_doubts_are_in_the_banner(tmp_path):
    model = replace(oven(), doubts=("T is taken as a physical integral. Mend it",))
    found = verify.certify(model, horizon=2, noise="none", out=tmp_path)
    for page in (
        write_report(found, out=tmp_path),
        write_report(found.proof, model=model, out=tmp_path),
    ):
        assert page.headline.startswith("SAFE WITH A WARNING")
        assert "physical integral" in page.path.read_text("utf-8").partition("</header>")[0]
