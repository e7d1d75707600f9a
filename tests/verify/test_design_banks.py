"""`tune` and `design` on banks of detectors, and on ranges of parameters."""

import json

import numpy as np
import pytest

from stealthbound.models import InputError, load_model, model_from_dict
from stealthbound.models.overrides import with_margin
from stealthbound.report.design import compared, designed
from stealthbound.report.design_plots import compared as plotted
from stealthbound.report.tuning import tuned
from stealthbound.verify import certify, check, compare, design, tune

BOUND = {"kind": "bound", "scale": "physical", "threshold": 1}
BANK = [BOUND, BOUND | {"kind": "filter", "taps": [1, 1], "threshold": 3}]
QUIET = {"noise": "none"}


def lag(limit, detector=BOUND, spread=None, **tables):
    """x+ = x / 2 + gain u, u = -xhat, xhat+ = xhat / 2 + u + r. So |x_2| reaches gain |r_0|."""
    plant = {"time": "discrete", "dt": 3, "A": [[0.5]], "B": [["gain"]], "C": [[1]]}
    file = {
        "format": 1,
        "horizon": 2,
        "parameters": {"gain": {"value": 1} | ({"range": spread} if spread else {})},
        "plant": plant | {"states": ["x"], "inputs": ["u"], "outputs": ["y"]},
        "noise": {"process": [0.1], "sensor": [0.1]},
        "controller": {"K": [[1]]},
        "observer": {"L": [[1]]},
        "detector": detector,
        "attack": {"y": [-100, 100]},
        "safe": {"x": [-limit, limit]},
    }
    return model_from_dict({key: value for key, value in (file | tables).items() if value})


def test_tune_gives_the_joint_rate_and_each_detectors_own():
    result = tune("two-area")
    data = json.loads(json.dumps(result.as_dict(), allow_nan=False))
    own = [each["far"] for each in data["detectors"]]
    assert max(own) < data["far"] < sum(own)
    assert data["detectors"][1]["steps_between_false_alarms"] == pytest.approx(465.4, abs=0.1)
    assert data["seconds_between_false_alarms"] == pytest.approx(0.5 / data["far"])
    assert "cusum-signed on flow" in "\n".join(tuned(result))
    with pytest.raises(InputError, match="--noncentrality: applies to one detector"):
        tune("two-area", noncentrality=3)


def test_tune_replays_an_attack_on_a_bank(tmp_path):
    (path := tmp_path / "attack.csv").write_text("ay_y\n0\n0\n30\n")
    result = tune(lag(1, BANK), attack=path)
    assert np.array(result.attack.tpr) == pytest.approx([result.far, result.far, 1], abs=0.03)


def test_a_physical_threshold_is_designed_with_no_covariances():
    result = design(lag(2, noise=None), **QUIET)
    assert (result.threshold, result.far) == (pytest.approx(2, rel=3e-3), None)
    assert "not known" in "\n".join(designed(result))


def test_a_bank_is_designed_by_one_factor(tmp_path):
    model = lag(2, BANK)
    result = design(model, out=tmp_path, **QUIET)
    assert result.factor == pytest.approx(2, rel=3e-3)
    thresholds = [each["threshold"] for each in result.as_dict()["detectors"]]
    assert thresholds == pytest.approx([result.factor, 3 * result.factor])
    assert "on every threshold" in result.headline
    assert check(result.proof, model=model).valid


def test_a_threshold_is_designed_for_the_worst_plant():
    result = design(lag(3, spread=[0.5, 1.5]), **QUIET)
    assert result.threshold == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(("limit", "margin"), [(1.33, 3.3), (1.04, 0.4)])
def test_the_margin_is_where_the_worst_plant_meets_the_limit(limit, margin, tmp_path):
    model = lag(limit, spread=[0.95, 1.1])
    result = design(model, margin=True, out=tmp_path, **QUIET)
    assert margin / 1.011 <= result.margin <= margin <= result.fails_at <= margin * 1.011
    assert result.ranges["gain"] == pytest.approx(
        (1 - 0.05 * result.margin, 1 + 0.1 * result.margin)
    )
    assert result.failing_plant["gain"] > limit
    assert json.loads(json.dumps(result.as_dict()))["margin"] == result.margin
    assert ("NOT proved" in result.headline) == (margin < 1)
    assert check(result.proof, model=model).valid
    assert check(result.failure.proof, model=model).valid
    assert certify(with_margin(model, result.fails_at), **QUIET).verdict == "unsafe"


def test_there_is_no_margin_if_the_nominal_plant_fails():
    result = design(lag(0.9, spread=[0.9, 1.1]), margin=True, **QUIET)
    assert (result.verdict, result.margin) == ("unsafe", None)
    with pytest.raises(InputError, match="found none with a range"):
        design(lag(2), margin=True, **QUIET)


@pytest.mark.parametrize(
    ("change", "widest", "said"),
    [
        ({"den": ["10 * p", 1]}, 4.9, "divides by zero"),
        ({"delay": "2 * p"}, 2.5, "outgrows its delay line"),
        ({"delay": "5 * p - 3.9"}, 1.1, "would be negative"),
    ],
)
def test_widening_stops_where_the_plant_has_no_meaning(change, widest, said):
    plant = {"time": "continuous", "dt": 3, "inputs": ["u"], "outputs": ["y"]}
    model = lag(
        9,
        parameters={"p": {"value": 1, "range": [0.8, 1.2]}},
        plant=plant | {"num": [1], "den": [10, 1]} | change,
        noise={"input": 1, "sensor": 1},
        controller={"pid": [{"measures": "y", "drives": "u", "kp": 0.5}]},
        observer=None,
        safe={"y": [-9, 9]},
    )
    assert with_margin(model, widest).family.box[0].high == pytest.approx(1 + widest / 5)
    with pytest.raises(InputError, match=said):
        with_margin(model, widest + 0.2)


def test_compare_ranks_the_sensorwise_kinds_by_a_true_output():
    result = compare(load_model("heater"), horizon=6, far=0.01, **QUIET)
    kinds = {each.detector.kind for each in result.candidates}
    assert kinds == {"chi2", "cusum", "mewma", "bound", "cusum-abs", "cusum-signed"}
    worst = [each.as_dict()["worst_outputs"]["T"] for each in result.candidates]
    assert 0 < worst[0] < worst[-1]
    assert "worst |T|" in "\n".join(compared(result))
    assert plotted(result).axes
