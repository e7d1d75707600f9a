"""Soundness on random loops."""

import numpy as np
import pytest
from effort import LONG, examples
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from loops import changed, convex_loops, in_units, model, noise_modes, noise_options, varied_loops
from reference import worst

from stealthbound.models import simulate
from stealthbound.models.simulation.interpreter import Box
from stealthbound.verify import attack, certify, check, reach


def near_its_limit(data, noise, factor):
    """The loop with one limit, at this multiple of how far x1 can be pushed."""
    peak = reach(model(data), **noise_options(noise)).upper[:, 0].max()
    return changed(data, safe={"x1": [-np.inf, float(f"{max(peak, 0.01) * factor:.4g}")]})


@settings(max_examples=examples(25) if LONG else 4)
@given(varied_loops, st.sampled_from(["none", "bounded"]))
def test_no_stealthy_run_leaves_the_bounds(data, noise):
    loop, rng, runs = model(data), np.random.default_rng(0), 400
    table = reach(loop, noise=noise)

    def draw(ranges, *shape):
        box = Box(ranges)
        size = rng.choice([0.03, 0.3, 1], (runs, *[1] * len(shape), 1))
        return box.clip(size * rng.uniform(-1.5, 1.5, (runs, *shape, len(ranges))))

    x0, forged = draw(loop.initial), draw(loop.sensor_attack, loop.horizon)
    for sensor, steps, period in loop.authentication:
        times = np.arange(loop.horizon) + rng.integers(period, size=(runs, 1))
        forged[..., sensor] *= times % period >= steps
    played = simulate(
        loop,
        loop.horizon,
        runs=runs,
        noise=noise,
        x0=x0,
        xhat0=x0 - draw(loop.initial_error),
        sensor_attack=forged,
        actuator_attack=draw(loop.actuator_attack, loop.horizon),
    )
    silent = np.cumsum(np.pad(played.alarm, ((0, 0), (1, 0))), axis=1) == 0
    assume(silent[:, -1].any())
    inside = (table.lower - 1e-12 <= played.x) & (played.x <= table.upper + 1e-12)
    assert inside[silent].all()


@given(convex_loops, noise_modes)
def test_bounds_agree_with_an_independent_program(data, noise):
    loop, options = model(data), noise_options(noise)
    table = reach(loop, **options)
    row = np.eye(len(loop.states))[-1]
    truth = -worst(loop, -row, loop.horizon, **options)
    assert table.lower[-1, -1] == pytest.approx(truth, rel=1e-5, abs=1e-7)


@settings(max_examples=examples(25) if LONG else 4)
@given(varied_loops, noise_modes)
def test_every_attack_replays_in_doubles(data, noise):
    loop = model(near_its_limit(data, noise, 0.9))
    result = attack(loop, count=2, **noise_options(noise))
    assert result.verdict != "unknown"
    for each in result.attacks:
        played = each.play(loop)
        assert not played.alarm.any() and played.unsafe[0, each.step]
        assert not Box(loop.sensor_attack).excludes(each.sensor_attack).any()
        assert not Box(loop.actuator_attack).excludes(each.actuator_attack).any()
    assert check(result.certification.statement, model=loop).valid


@settings(max_examples=examples(12))
@given(varied_loops, noise_modes, st.sampled_from([0.8, 1.25]))
def test_the_engines_never_disagree(data, noise, factor):
    loop = model(near_its_limit(changed(data, horizon=3), noise, factor))
    conic, smt = (
        certify(loop, engine=engine, timeout=10, **noise_options(noise))
        for engine in ("conic", "smt")
    )
    assert smt.verdict in (conic.verdict, "unknown") and conic.verdict != "unknown"
    assert smt.first_unsafe_step in (conic.first_unsafe_step, None)


@given(varied_loops, noise_modes)
@pytest.mark.slow
def test_bounds_grow_with_the_threshold(data, noise):
    low, high = (reach(model(data), threshold=t, **noise_options(noise)) for t in (4, 6))
    assert (high.upper >= low.upper - 1e-5 * abs(low.upper) - 1e-9).all()
    assert (high.lower <= low.lower + 1e-5 * abs(low.lower) + 1e-9).all()


@given(
    varied_loops,
    noise_modes,
    st.sampled_from([0.99, 1.01]),
    st.lists(st.integers(-6, 6), min_size=3, max_size=3),
)
@pytest.mark.slow
def test_units_change_no_verdict(data, noise, factor, powers):
    data = near_its_limit(data, noise, factor)
    units = 10.0 ** np.array(powers[: len(data["plant"]["A"])])
    plain, odd = (certify(model(d), **noise_options(noise)) for d in (data, in_units(data, units)))
    assert (odd.verdict, odd.first_unsafe_step) == (plain.verdict, plain.first_unsafe_step)
    assert plain.verdict != "unknown"
