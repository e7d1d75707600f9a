"""One claim from the first forged sample to the return, and the guard that it is about."""

import json
from functools import cache

import numpy as np
import pytest
from guarded import CART, OVEN, TANKS, guarded_run
from loops import model

from stealthbound.models import InputError, load_model, save_model
from stealthbound.models import simulate as play
from stealthbound.models.guard import Guard
from stealthbound.models.simulation.guarded import FailoverLoop
from stealthbound.models.simulation.interpreter import Box
from stealthbound.proofs import check_proof, dumps, loads
from stealthbound.verify import certify, check, simulate

LOOPS = {"cart": CART, "tanks": TANKS, "oven": OVEN}


def cart(**recovery):
    return model(CART, recovery=CART["recovery"] | recovery)


@cache
def proved(name):
    own = model(LOOPS[name])
    return own, certify(own, through_alarm=True, noise="bounded")


@pytest.mark.parametrize("name", LOOPS)
def test_no_attacker_breaks_the_real_guard_of_a_proved_loop(name):
    own, result = proved(name)
    assert result.verdict == "safe", result.reason
    guard, rng, alarms, furthest = Guard(own), np.random.default_rng(0), set(), 0
    start, region = Box(result.start), Box(own.preferred)
    for trial in range(36):
        x, alarm = guarded_run(own, guard, rng, True, trial % (own.horizon + 1))
        assert not Box(own.safe).excludes(x[: alarm + own.recovery.length + 1]).any()
        assert not start.excludes(x[alarm])
        assert not region.excludes(x[alarm + 1 : alarm + 1 + result.recovered_by]).all()
        assert not (result.settles and region.excludes(x[alarm + own.recovery.length]))
        alarms.add(alarm)
        furthest += region.excludes(x[alarm : alarm + 4]).any()
    assert len(alarms) > 3 and furthest > 5


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "horizon"), [("none", 50), ("bounded", 35)])
def test_ttc_guarded_is_safe_where_ttc_is_not(noise, horizon):
    own = load_model("ttc-guarded")
    result = certify(own, through_alarm=True, noise=noise, horizon=horizon, timeout=900)
    assert (result.verdict, result.before_alarm) == ("safe", "safe")
    guard, rng = Guard(own), np.random.default_rng(0)
    for trial in range(200):
        x, alarm = guarded_run(own, guard, rng, noise != "none", trial % (horizon + 1))
        after = x[alarm + 1 : alarm + 1 + own.recovery.length]
        assert not Box(own.safe).excludes(after).any()
        assert not Box(own.preferred).excludes(after).all()


def test_ttc_guarded_fails_with_the_papers_detector():
    paper = {"detector": "chi2", "window": 5, "threshold": 12}
    result = certify("ttc-guarded", through_alarm=True, noise="none", **paper)
    assert (result.verdict, result.failure, result.attack_step) == ("unsafe", "stealthy", 31)


@pytest.mark.parametrize(
    ("recovery", "failure"),
    [({"secures": []}, None), ({"latency": 9}, None), ({"length": 3}, "late")],
)
def test_a_weaker_recovery_fails_in_a_run_that_the_simulator_repeats(recovery, failure, tmp_path):
    own = cart(**recovery)
    result = certify(own, through_alarm=True, noise="bounded", out=tmp_path)
    assert (result.verdict, result.before_alarm) == ("unsafe", "safe")
    assert result.failure == (failure or result.failure) and "raises the alarm" in result.headline
    assert check(result.proof, model=own).valid
    assert not check(result.proof, model=cart()).valid
    played = simulate(own, attack=result.proof).simulation
    assert played.first_alarm[0] == result.alarm_step
    if result.failure == "leaves":
        assert played.first_unsafe[0] == result.attack_step
    else:
        assert Box(own.preferred).excludes(played.x[0, result.alarm_step + 1 :]).all()


@pytest.mark.parametrize("name", LOOPS)
def test_the_guard_and_the_simulator_agree(name):
    own, rng = model(LOOPS[name]), np.random.default_rng(1)
    held = [any(each) for each in own.sensor_attack]
    forged = rng.normal(0, 50, (40, len(held))) * held * (np.arange(40) >= 4)[:, None]
    played = play(own, 40, sensor_attack=forged, noise="bounded", stepper=FailoverLoop)
    guard, modes = Guard(own), []
    for y, u, alarm in zip(played.y[0], played.u[0], played.alarm[0]):
        raised, sent = guard.step(y)
        assert raised == alarm and sent == pytest.approx(u, abs=1e-9)
        modes.append(guard.mode)
    length = own.recovery.length
    assert modes[: 4 + length] == ["normal"] * 4 + ["recovering"] * (length - 1) + ["suspicious"]


@pytest.mark.parametrize("name", LOOPS)
def test_the_reading_that_raises_the_alarm_goes_nowhere(name):
    own, sent = model(LOOPS[name]), []
    for reading in (40.0, -1e100, np.nan):
        guard, m = Guard(own), len(own.outputs)
        guard.step(np.full(m, 0.05))
        alarm, u = guard.step(np.full(m, reading))
        assert alarm
        sent.append([*u, *guard.estimate, *guard.step(np.full(m, 0.1))[1]])
    assert sent[0] == sent[1] == sent[2] and any(sent[0])


def tampered(change):
    data = json.loads(dumps(proved("cart")[1].statement))
    change(data)
    return check_proof(loads(json.dumps(data)))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda d: d.update(join=None), "needs the starts"),
        (lambda d: d["join"]["starts"].pop(), "do not cover the alarms"),
        (lambda d: d["join"]["starts"].reverse(), "outside the horizon|not proved"),
        (lambda d: d["join"]["starts"][0]["frame"].__setitem__(0, [0] * 4), "not independent"),
        (lambda d: d["join"]["starts"][0].update(splits=[]), "ends before"),
        (lambda d: d["claim"]["failover"].update(sensors=[]), "not proved"),
        (lambda d: d["claim"]["failover"].update(latency=9), "not proved"),
        (lambda d: d["claim"]["failover"].update(limits=[[-0.01, 0.01]]), "not proved"),
        (lambda d: d["loop"].update(actuator_attack=[[-1, 1]]), "not proved|not fit"),
    ],
)
def test_the_checker_verifies_the_join(change, reason):
    result = tampered(change)
    assert not result.valid and any(each in result.reason for each in reason.split("|"))


def test_check_compares_the_recovery_with_the_models():
    own, result = proved("cart")
    asked = {"require": "through-alarm", "noise": "bounded"}
    assert check(result.statement, model=own, **asked).valid
    assert check(result.statement, model=own, require="safe", noise="bounded").valid
    assert "recovery.latency differs" in check(result.statement, model=cart(latency=3)).reason
    stealthy = certify(own, noise="bounded").statement
    assert "not safe through the alarm" in check(stealthy, model=own, **asked).reason


def test_check_says_when_nothing_runs_the_guard_that_was_proved():
    own = model(TANKS, recovery={"length": TANKS["recovery"]["length"]})
    result = check(proved("tanks")[1].statement, model=own)
    assert result.valid and "no secures" in result.notes[0]


def test_gaussian_noise_in_the_recovery_joins_the_risk():
    noise = {"process": [[1e-6]], "sensor": [[1e-5]]}
    result = certify(model(OVEN, noise=noise), through_alarm=True, horizon=2)
    assert result.verdict == "safe", result.reason
    findings = check(result.statement).findings
    assert findings.count > 2 * 2 * (2 + 14) and findings.risk <= 1e-6


@pytest.mark.parametrize(
    ("recovery", "message"),
    [
        ({"secures": ["gage"]}, "recovery.secures: found .*gage.*gauge"),
        ({"secures": 3}, "recovery.secures: found 3"),
        ({"secures": ["gauge"], "latency": -1}, "recovery.latency"),
        ({"latency": 2}, "recovery.latency: found it without secures"),
    ],
)
def test_a_wrong_recovery_table_is_refused(recovery, message):
    with pytest.raises(InputError, match=message):
        model(CART, recovery=recovery)


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        ({"preferred": None}, {}, "preferred: missing"),
        ({"detector": {"kind": "none"}}, {}, "no alarm to go through"),
        ({}, {"horizon": "inf"}, "needs a number of steps"),
    ],
)
def test_a_question_that_has_no_meaning_is_refused(tables, options, message):
    with pytest.raises(InputError, match=message):
        certify(model(CART, **tables), through_alarm=True, noise="none", **options)


@pytest.mark.parametrize("data", [CART, TANKS])
def test_a_saved_model_keeps_what_the_alarm_secures(data, tmp_path):
    own = model(data)
    assert load_model(save_model(own, tmp_path / "a.toml")).recovery == own.recovery
