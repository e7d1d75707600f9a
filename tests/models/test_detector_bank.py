"""The detectors that work sensor by sensor, the filter, and several detectors at once."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.stats import chi2, multivariate_normal, norm

from stealthbound.models import InputError, model_from_dict, with_detector
from stealthbound.models.detectors import sampling
from stealthbound.models.detectors.bank import joint_rate
from stealthbound.models.detectors.filter import MAX_TAPS
from stealthbound.models.simulation.batch import weight
from stealthbound.models.size_limits import MAX_DETECTORS

PAGE = {"kind": "cusum-signed", "bias": 0.5, "threshold": 5}
BOUND = {"kind": "bound", "threshold": 2}
CORRELATED = {"process": [[1, 0.9], [0.9, 1]], "sensor": [0.1, 0.4]}
DETUNED = {"L": [[0.05, 0], [0, 0.05]]}


def loop(detector, **tables):
    """Two sensors, whose residuals are white and independent unless `tables` say otherwise."""
    plant = {"time": "discrete", "dt": 2, "A": [[0.8, 0], [0, 0.5]], "B": [[1], [1]]}
    plant |= {"C": [[1, 0], [0, 1]], "states": ["p", "q"], "inputs": ["u"], "outputs": ["a", "b"]}
    file = {
        "format": 1,
        "plant": plant,
        "noise": {"process": [1, 4], "sensor": [1, 2]},
        "controller": {"K": [[0.1, 0.1]]},
        "detector": detector,
        "attack": {"a": [-50, 50]},
        "safe": {"p": [-30, 30]},
    }
    return model_from_dict({key: value for key, value in (file | tables).items() if value})


def counted(model):
    """The share of alarms when the diagram's own tests are stepped, with its standard error."""
    r = sampling.residuals(model.residues, 700, 400, seed=5)
    raised = np.zeros(r.shape[:2], bool)
    if whole := model.whole_residual_rule:
        raised |= whole.over_runs(model.S_inv, r) >= float(whole.threshold)
    for i, (rule, *matrices) in enumerate(model.bank):
        D, A, B, C = (np.array(each, float) for each in matrices)
        z, state = r @ D.T, np.zeros((400, len(A)))
        for k in range(700 * bool(len(A))):
            z[k] += state @ C.T
            state = state @ A.T + r[k] @ B.T
        raised |= rule.over_runs(weight(model, f"tested{i}", rule), z) >= float(rule.threshold)
    shares = raised[100:].mean(axis=0)
    return shares.mean(), shares.std() / 20


@pytest.mark.parametrize(
    ("threshold", "shift", "steps"), [(5, 0, 465), (4, 0, 168), (5, 1, 10.4), (4, 0.5, 26.6)]
)
def test_pages_run_lengths_are_the_tabulated_ones(threshold, shift, steps):
    model = loop(PAGE | {"threshold": threshold, "sensors": ["b"]})
    rate = model.detector.steady_rate(model.residues, shift**2)
    assert 1 / rate == pytest.approx(steps, rel=4e-3)


def test_independent_sensors_combine_exactly():
    model = loop(BOUND)
    assert joint_rate(model.detectors, model.residues).error is None
    assert model.false_alarm_rate == pytest.approx(1 - (1 - 2 * norm.sf(2)) ** 2)


def test_correlated_bounds_follow_the_multivariate_normal():
    model = loop(BOUND, noise=CORRELATED)
    edge = 2 * np.sqrt(np.diag(model.S))
    inside = multivariate_normal(cov=model.S).cdf(edge, lower_limit=-edge)
    assert model.false_alarm_rate == pytest.approx(1 - inside, rel=0.01)
    rare = loop(BOUND | {"threshold": 7}, noise=CORRELATED).false_alarm_rate
    assert 2 * norm.sf(7) < rare <= 4 * norm.sf(7)


ABS = {"kind": "cusum-abs", "bias": 1.1, "threshold": 2}
TAPS = {"kind": "filter", "taps": [[1, 0.5], [0.5, -1], [0.2, 0]], "threshold": 3}
LAG = {"kind": "filter", "A": [[0.7]], "B": [[1]], "C": [[1]], "sensors": ["b"], "threshold": 3}
WINDOW = {"kind": "chi2", "window": 3, "threshold": 9, "sensors": ["b"]}


@pytest.mark.parametrize(
    ("detector", "tables"),
    [
        (ABS, {}),
        (
            ABS | {"scale": "physical", "bias": [1.2, 1.5], "threshold": [2, 3]},
            {"noise": CORRELATED},
        ),
        (PAGE | {"sensors": ["a"]}, {"observer": DETUNED}),
        (TAPS, {"noise": CORRELATED, "observer": DETUNED}),
        (LAG | {"scale": "physical", "D": [[0.5]]}, {}),
        (WINDOW, {"noise": CORRELATED, "observer": DETUNED}),
        ({"kind": "mewma", "beta": 0.3, "threshold": 4, "sensors": ["a"]}, {"observer": DETUNED}),
        ({"kind": "cusum", "bias": 1.5, "threshold": 4, "sensors": ["b"]}, {}),
        ([TAPS, LAG, BOUND], {"noise": CORRELATED}),
        ([{"kind": "chi2", "threshold": 6}, PAGE, LAG], {"noise": CORRELATED}),
    ],
)
@pytest.mark.slow(every=2)
def test_the_rate_is_that_of_the_diagrams_tests(detector, tables):
    model = loop(detector, **tables)
    rate, (share, error) = joint_rate(model.detectors, model.residues), counted(model)
    assert share > 0.003
    assert abs(rate.value - share) < 4 * np.hypot(error, rate.error or 0)


@pytest.mark.parametrize("table", [BOUND, PAGE, ABS | {"bias": [1, 1.5]}, TAPS, WINDOW])
def test_far_is_the_joint_rate_over_a_tables_sensors(table):
    stated = {key: value for key, value in table.items() if key != "threshold"}
    assert loop(stated | {"far": 0.01}).false_alarm_rate == pytest.approx(0.01, rel=1e-6)


def test_a_restricted_chi_squared_has_its_own_degrees_of_freedom():
    model = loop({"kind": "chi2", "window": 3, "far": 0.01, "sensors": ["b"]}, noise=CORRELATED)
    assert float(model.detector.threshold) == pytest.approx(chi2.isf(0.01, 3))


def test_a_physical_scale_needs_no_covariance():
    model = loop(BOUND | {"scale": "physical"}, noise=None, observer=DETUNED)
    assert [test.D for test in model.bank] == [((1, 0),), ((0, 1),)]
    with pytest.raises(InputError, match="--far: a false-alarm rate needs"):
        with_detector(model, far=0.01)


def test_a_setting_keeps_the_sensors_and_the_scale_and_a_kind_replaces_all():
    model = loop(PAGE | {"sensors": ["b"], "scale": "physical"})
    changed = with_detector(model, bias=1, far=0.01).detector
    assert (changed.sensors, changed.scale, changed.bias) == ((1,), "physical", 1)
    assert with_detector(loop(TAPS), threshold=4).detector.taps == loop(TAPS).detector.taps
    bank = loop([WINDOW, PAGE | {"sensors": ["a"]}])
    (only,) = (replaced := with_detector(bank, detector="chi2")).detectors
    assert only.sensors is None
    assert replaced.false_alarm_rate == pytest.approx(bank.false_alarm_rate)
    assert not with_detector(bank, detector="none").detectors


def test_flags_on_several_detectors():
    bank = loop([WINDOW, PAGE | {"sensors": ["a"]}])
    first, second = with_detector(bank, window=2, bias=1).detectors
    assert (first.window, second.bias) == (2, 1)
    first, second = (tuned := with_detector(bank, far=0.001)).detectors
    assert first.threshold / second.threshold == Fraction(9, 5)
    assert tuned.false_alarm_rate == pytest.approx(0.001)
    with pytest.raises(InputError, match=r"--threshold: .* 2 of them have"):
        with_detector(bank, threshold=3)
    with pytest.raises(InputError, match=r"--beta: .* none of them"):
        with_detector(bank, beta=0.5)


@pytest.mark.parametrize(
    ("detector", "said"),
    [
        (LAG | {"A": [[1]]}, "detector.A: the filter is not stable"),
        (LAG | {"taps": [1]}, "detector.taps: found beside"),
        (LAG | {"C": [[0]]}, "always 0"),
        (TAPS | {"taps": [1, 1]}, "is for 1 sensor, and the detector reads 2"),
        (TAPS | {"taps": [[1, 1]] * (MAX_TAPS + 1)}, f"1 to {MAX_TAPS}"),
        (TAPS | {"threshold": [1, 2]}, "detector.threshold"),
        (BOUND | {"threshold": [1, 2, 3]}, "one for each of its sensors: a, b"),
        (BOUND | {"sensors": ["c"]}, "is no output"),
        (BOUND | {"scale": "sigmas"}, "detector.scale"),
        ({"kind": "cusum-abs", "bias": 3, "far": 0.5}, "detector.far: .* stays below"),
        ([BOUND, {"kind": "none"}], r"detector\[2\].kind"),
        ([BOUND] * (MAX_DETECTORS + 1), f"1 to {MAX_DETECTORS}"),
    ],
)
def test_bad_tables_are_refused_by_name(detector, said):
    with pytest.raises(InputError, match=said):
        loop(detector)
