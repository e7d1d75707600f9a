"""The detectors' laws against simulation of the whole loop.

Each comparison takes one figure from each of RUNS independent runs, and allows Z standard errors.
By the normal approximation a correct law fails one with probability 7e-6, and so one of the
fewer than 1000 here with probability below 1%. Seeds are fixed: the outcome never varies.
"""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from loops import changed, random_loop
from scipy.stats import chi2, ncx2

from stealthbound.models import Stepper, load_model, model_from_dict, simulate, with_detector
from stealthbound.models.detectors import cusum_run_length as run_length
from stealthbound.models.simulation.footprint import footprint
from stealthbound.models.stats.quadratic_forms import weighted_tail
from stealthbound.verify import tune

RUNS, Z, SETTLED = 4000, 4.5, 80
KINDS = [
    {"detector": "chi2", "window": 4},
    {"detector": "cusum"},
    {"detector": "mewma", "beta": 0.2},
]
seeds, windows, rates = st.integers(0, 10**6), st.integers(1, 6), st.floats(0.02, 0.3)
few = settings(max_examples=5)


def kalman_loop(seed, **detector):
    data = changed(random_loop(seed), observer=None, limits=None)
    return with_detector(model_from_dict(data), **detector)


def agrees(samples, wanted):
    return abs(samples.mean() - wanted) <= Z * samples.std() / math.sqrt(len(samples))


def injected(model, size, steps, seed):
    """Runs with a sensor injection that begins once the loop has settled, and its offsets."""
    rng, n = np.random.default_rng(seed), len(model.states)
    ay = np.zeros((SETTLED + steps, len(model.outputs)))
    ay[SETTLED:] = size * np.sqrt(np.diag(model.S)) * rng.uniform(-0.5, 1, ay[SETTLED:].shape)
    au = np.zeros((len(ay), len(model.inputs)))
    runs = simulate(model, len(ay), runs=RUNS, seed=seed, sensor_attack=ay)
    return runs, footprint(model, ay, au, np.zeros(n), np.zeros(n)).offsets


@few
@given(seeds, windows, rates)
def test_with_no_attack_the_sum_is_chi_squared(seed, window, far):
    model = kalman_loop(seed, window=window, far=far)
    runs, freedom = simulate(model, SETTLED, runs=RUNS, seed=seed), window * len(model.outputs)
    g = runs.statistic[:, -1]
    assert agrees(g, freedom) and agrees((g - freedom) ** 2, 2 * freedom)
    assert agrees(runs.alarm[:, -1], far)
    assert float(model.detector.threshold) == pytest.approx(chi2.isf(far, freedom))


@few
@given(seeds, windows, rates, st.floats(0.3, 1.5))
def test_under_a_fixed_injection_it_is_non_central(seed, window, far, size):
    model = kalman_loop(seed, window=window, far=far)
    runs, offsets = injected(model, size, 8, seed)
    shifts, tprs = model.detector.stepwise_rates(model.residues, offsets)
    g, shift, freedom = runs.statistic[:, -1], shifts[-1], window * len(model.outputs)
    assert shift == pytest.approx(sum(d @ model.S_inv @ d for d in offsets[-window:]))
    assert agrees(g, freedom + shift)
    assert agrees((g - freedom - shift) ** 2, 2 * freedom + 4 * shift)
    assert tprs[-1] == pytest.approx(ncx2.sf(float(model.detector.threshold), freedom, shift))
    assert abs(runs.alarm[:, -1].mean() - tprs[-1]) <= Z * 0.5 / math.sqrt(RUNS)


@given(seeds, st.sampled_from(KINDS), st.floats(0.01, 20), st.floats(1, 12), st.floats(0.2, 5))
def test_tpr_is_above_far_and_both_fall_as_the_threshold_rises(seed, kind, shift, level, rise):
    model = kalman_loop(seed, **kind, threshold=level)
    low, high = (tune(model, threshold=t, noncentrality=shift) for t in (level, level + rise))
    assert low.tpr >= low.far and high.tpr >= high.far
    assert high.far < low.far and high.tpr <= low.tpr


@few
@given(seeds, windows)
def test_an_attacker_who_cancels_the_residue_lowers_the_statistic(seed, window):
    """The paper's Theorem 1 says that every attack raises its mean."""
    model, rng = kalman_loop(seed, window=window, far=0.2), np.random.default_rng(seed)
    start, (G, H) = np.zeros((200, len(model.states))), model.noise_factors
    loop = Stepper(model, start, start)
    for _ in range(20):
        w, v = (rng.standard_normal((200, root.shape[1])) @ root.T for root in (G, H))
        step = loop.step(sensor_attack=-(loop.x - loop.xhat) @ model.C.T - v, w=w, v=v)
        assert step.statistic.max() < 1e-12 and not step.alarm.any()


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind["detector"])
@pytest.mark.parametrize("loop", ["tables", "coloured"])
@pytest.mark.slow
def test_every_kind_meets_its_rates(kind, loop, request):
    model = with_detector(model_from_dict(request.getfixturevalue(loop)), **kind, far=0.05)
    assert model.false_alarm_rate == pytest.approx(0.05, rel=1e-3)
    runs, offsets = injected(model, 4, 10, seed=3)
    assert agrees(runs.alarm[:, SETTLED - 20 : SETTLED].mean(axis=1), 0.05)
    _, tprs = model.detector.stepwise_rates(model.residues, offsets)
    assert tprs.max() > 0.15
    # The rates of cusum are simulated too, from 10,000 runs.
    error = np.sqrt(tprs * (1 - tprs) * (1 / RUNS + (kind["detector"] == "cusum") / 10_000))
    assert (abs(runs.alarm.mean(axis=0) - tprs) <= Z * error + 1 / RUNS)[SETTLED:].all()


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind["detector"])
def test_a_constant_offset_gives_the_steady_rate(kind):
    model, rng = with_detector(load_model("ttc"), **kind), np.random.default_rng(1)
    result, statistic = tune(model, noncentrality=2), model.detector.stepper(np.eye(1), RUNS)
    z = rng.standard_normal((2 * SETTLED, RUNS, 1)) + math.sqrt(result.noncentrality_per_step)
    alarms = np.array([statistic.step(each) >= result.threshold for each in z])
    assert agrees(alarms[SETTLED:].mean(axis=0), result.tpr)


@pytest.mark.parametrize(("scale", "wanted"), [(1, 260.7369), (1.5, 13.6268), (2, 5.9904)])
def test_knoths_run_lengths(scale, wanted):
    result = tune("ttc", detector="cusum", bias=1.46, threshold=10, scale=scale)
    assert result.run_length == pytest.approx(wanted, rel=5e-5)
    assert result.far == pytest.approx(1 / 260.7369, rel=5e-5)


@pytest.mark.parametrize("bias", [0.5, 1, 1.1])
def test_the_asymptote_continues_the_run_length(bias, monkeypatch):
    continued = run_length.log_run_length(1, bias, 140)
    monkeypatch.setattr(run_length, "_LONGEST_GRID", 100)
    assert continued == pytest.approx(run_length.log_run_length(1, bias, 140), abs=1e-3)


@given(st.integers(1, 60), st.floats(1e-6, 300), st.floats(1e-3, 400))
def test_equal_variances_give_the_non_central_law(freedom, shift, level):
    squares = np.full((1, freedom), 0.3 * shift / freedom)
    found = weighted_tail(np.full(freedom, 0.3), squares, 0.3 * level)
    assert found[0] == pytest.approx(ncx2.sf(level, freedom, shift), rel=1e-8, abs=0)


def test_cusum_resets_after_an_alarm_and_mewma_does_not():
    def statistics(**detector):
        stepper = with_detector(load_model("ttc"), **detector).detector.stepper(np.eye(1), 1)
        return [stepper.step(np.array([[r]]))[0] for r in (2.0, 0.0, 2.0, 2.0, 0.0)]

    assert statistics(detector="cusum", bias=1, threshold=5) == [3, 2, 5, 3, 2]
    assert statistics(detector="mewma", beta=0.5, threshold=1)[:3] == [3, 0.75, 4.6875]


def test_another_kind_keeps_the_rate_and_has_defaults(tables):
    model = model_from_dict(tables)
    cusum, mewma = (with_detector(model, detector=kind).detector for kind in ("cusum", "mewma"))
    assert (cusum.bias, float(mewma.beta)) == (3, 0.1)
    assert cusum.far == mewma.far == model.detector.far
    kept = with_detector(load_model("ttc"), detector="cusum")
    assert kept.false_alarm_rate == pytest.approx(0.034788, abs=1e-6)
