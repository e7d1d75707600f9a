import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.special import chdtrc, chdtri

from stealthbound.models import (
    ChiSquared,
    InputError,
    load_model,
    model_from_dict,
    simulate,
    with_detector,
)
from stealthbound.models.stats.quadratic_forms import level_for_tail, log_tail

pytestmark = pytest.mark.filterwarnings("error")


def test_the_trajectory_tracker():
    model = load_model("ttc")
    assert model.white
    assert model.detector == ChiSquared(Fraction(12), None, 5)
    assert (model.detector.kind, model.detector.parameters) == ("chi2", {"window": 5})
    assert model.false_alarm_rate == pytest.approx(0.034788, abs=1e-6)
    assert with_detector(model, window=4, threshold=1).false_alarm_rate == pytest.approx(
        0.9098, abs=1e-4
    )


@pytest.mark.parametrize("count", [1, 2, 7, pytest.param(400, marks=pytest.mark.slow(every=3))])
@pytest.mark.parametrize("tail", [1 - 1e-9, 0.9, 0.5, 0.3, 0.01, 1e-12, 1e-200])
def test_equal_weights_give_the_chi_squared_law(count, tail):
    weights, level = np.full(count, 0.3), 0.3 * chdtri(count, tail)
    assert math.exp(log_tail(weights, level)) == pytest.approx(tail, rel=1e-9, abs=0)
    assert level_for_tail(weights, tail) == pytest.approx(level, rel=1e-5, abs=0)


@pytest.mark.parametrize("level", [0.01, 1, 8, 30, 2000])
def test_paired_weights_give_a_sum_of_exponentials(level):
    weights = [3, 0.7, 1e-4]
    wanted = sum(
        math.exp(-level / (2 * a)) * math.prod(a / (a - b) for b in weights if b != a)
        for a in weights
    )
    assert log_tail(np.repeat(weights, 2), level) == pytest.approx(math.log(wanted), abs=1e-10)


def test_the_rate_is_met_when_residues_are_correlated(coloured):
    model = with_detector(model_from_dict(coloured), window=8, far=0.02)
    assert not model.white
    assert model.false_alarm_rate == pytest.approx(0.02, rel=1e-9)
    assert chdtrc(16, float(model.detector.threshold)) < 0.01
    measured = simulate(model, 400, runs=1500).alarm[:, 100:].mean()
    assert measured == pytest.approx(0.02, rel=0.08)


def test_an_override_keeps_whichever_of_threshold_and_rate_is_stated():
    by_rate = with_detector(load_model("two-sensor"), window=1).detector
    assert by_rate.far == Fraction(1, 20)
    assert float(by_rate.threshold) == pytest.approx(-2 * math.log(0.05))
    assert by_rate.threshold == Fraction(repr(float(by_rate.threshold)))
    assert with_detector(load_model("ttc"), window=2).detector == ChiSquared(12, None, 2)
    replaced = with_detector(load_model("two-sensor"), threshold=0.1).detector
    assert replaced == ChiSquared(Fraction(1, 10), None, 4)


def test_changing_the_kind():
    blind = with_detector(load_model("ttc"), detector="none")
    assert (blind.detector, blind.false_alarm_rate) == (None, 0)
    assert with_detector(blind, detector="chi2", threshold=3).detector == ChiSquared(3, None, 1)
    with pytest.raises(InputError, match="--threshold, --far: found neither"):
        with_detector(blind, detector="chi2")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"window": 0}, "--window"),
        ({"threshold": math.nan}, "--threshold: found NaN"),
        ({"far": 1}, "--far"),
        ({"threshold": 1, "far": 0.1}, "found both"),
        ({"detector": "cusum", "far": 0.3}, "--far: found 0.3.* above 0 and below 0.220671"),
        ({"detector": "cusum", "bias": 0}, "--bias: .* above 0"),
        ({"detector": "mewma", "beta": 1.01}, "--beta: .* above 0 and at most 1"),
        ({"detector": "mewma", "beta": 0}, "--beta: .* above 0 and at most 1"),
        ({"bias": 2}, "--bias: unknown to the detector 'chi2'"),
        ({"detector": "none", "window": 2}, "--window"),
    ],
)
def test_a_bad_override_names_its_flag(flags, message):
    with pytest.raises(InputError, match=message):
        with_detector(load_model("ttc"), **flags)
