"""Soundness on random loops with PID control, dead time, loads and ranges of parameters."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from loops import FREE, INF, changed, model

from stealthbound.models import simulate
from stealthbound.models.simulation.variants import plant_at
from stealthbound.verify import attack, certify, check, reach

DETECTORS = [
    {"kind": "bound", "threshold": 2.5},
    {"kind": "cusum-abs", "bias": 1, "threshold": 3},
    {"kind": "cusum-signed", "bias": 0.5, "threshold": 3},
    [{"kind": "bound", "threshold": 3}, {"kind": "chi2", "window": 2, "threshold": 10}],
    [{"kind": "bound", "threshold": 3}, {"kind": "filter", "taps": [0.5, 0.3], "threshold": 1.5}],
]


def drawn_loop(seed, ranged):
    rng = np.random.default_rng(seed)

    def short(low, high):
        return round(rng.uniform(low, high), 2)

    def signal(size):
        line = {"range": [-short(size / 3, size), short(size / 3, size)]}
        return line | (
            {"rate": round(size * rng.choice([0, 0.3]), 3)} if rng.random() < 0.6 else {}
        )

    values = {"k": short(0.5, 2), "tau": short(2, 6), "dead": short(0.3, 2.4)}
    parameters = {name: {"value": value} for name, value in values.items()}
    if ranged:
        name = list(values)[seed % 3]
        parameters[name]["range"] = [round(share * values[name], 3) for share in (0.9, 1.15)]
    lag = ["tau", 1] if ranged or rng.random() < 0.5 else ["tau", "tau + 1", 1]
    pid = {"measures": "y", "drives": "u", "kp": round(0.6 / values["k"], 2), "ti": values["tau"]}
    forged = FREE if rng.random() < 0.6 else signal(1) | {"steps": 4}
    data = {
        "format": 1,
        "horizon": 6,
        "parameters": parameters,
        "plant": {"time": "continuous", "dt": 1, "inputs": ["u", "load"], "outputs": ["y"]}
        | {"num": [[["k"], [0.5]]], "den": [[lag, lag]], "delay": [["dead", 0]]},
        "noise": {"input": [0.01, 0.01], "sensor": 0.01}
        | {"input_bound": [0.03, 0.02], "sensor_bound": 0.02},
        "disturbance": {"load": signal(0.1)},
        "setpoint": {"y": signal(0.1)} if rng.random() < 0.5 else {},
        "controller": {"pid": [pid | ({"td": 0.3, "tf": 0.5} if rng.random() < 0.4 else {})]},
        "detector": DETECTORS[seed % len(DETECTORS)],
        "attack": {"y": forged} | ({"u": signal(0.1)} if rng.random() < 0.4 else {}),
    }
    if not ranged and rng.random() < 0.3:
        data["controller"]["pid"][0]["tt"] = 2
        data |= {"limits": {"u": [-0.1, 0.15]}, "horizon": 5}
    return data, rng


def allowed(line, rng, runs, steps):
    """Signals [run][step][1] that keep to a line of the file, many of them at its ends."""
    line = line if isinstance(line, dict) else {"range": line or [0, 0]}
    size, rate = rng.choice([0.05, 0.15, 0.4], (runs, 1)), line.get("rate", INF)
    wanted = size * (rng.choice([-1, 1], (runs, 1)) + rng.uniform(-0.7, 0.7, (runs, steps)))
    signal = wanted.clip(*line["range"])
    for k in range(1, steps):
        signal[:, k] = signal[:, k].clip(signal[:, k - 1] - rate, signal[:, k - 1] + rate)
    signal[:, line.get("steps", steps) :] = 0
    return signal[..., None]


def plants(loop, rng):
    if not loop.family:
        return [loop]
    ((name, _, (low, high)),) = loop.family.parameters
    points = (
        low + (high - low) * Fraction(share, 100)
        for share in (0, *rng.integers(100, size=2).tolist(), 100)
    )
    return [replace(loop, family=None, plant=plant_at(loop, {name: each})) for each in points]


CASES = [*((seed, False) for seed in range(5, 10)), *((seed, True) for seed in range(10, 13))]


@pytest.fixture(scope="module", params=CASES, ids=str)
def bounded(request):
    data, rng = drawn_loop(*request.param)
    noise = ["none", "bounded"][request.param[0] % 2]
    return data, rng, noise, reach(model(data), noise=noise)


def test_no_stealthy_run_on_any_plant_leaves_the_bounds(bounded):
    data, rng, noise, table = bounded
    loop, (low, high), highest = model(data), table.outputs["y"], 0
    assert check(table.statement, model=loop).valid
    for plant in plants(loop, rng):
        lines = {"sensor_attack": data["attack"]["y"], "actuator_attack": data["attack"].get("u")}
        lines |= {
            name: each for name in ("disturbance", "setpoint") for each in data[name].values()
        }
        given = {name: allowed(line, rng, 1000, loop.horizon) for name, line in lines.items()}
        played = simulate(plant, loop.horizon, runs=1000, noise=noise, **given)
        silent = np.cumsum(np.pad(played.alarm, ((0, 0), (1, 0))), axis=1) == 0
        y = played.x @ loop.C[0]
        assert ((low - 1e-12 <= y) & (y <= high + 1e-12))[silent].all()
        highest = max(highest, y[silent].max())
    assert highest > 0.5 * high.max(), "the runs come too little way to test the bounds"


@pytest.mark.slow(every=2)
def test_every_attack_replays_in_doubles(bounded):
    data, _, noise, table = bounded
    limit = float(f"{0.85 * table.outputs['y'].upper.max():.3g}")
    loop = model(changed(data, safe={"y": [-INF, limit]}))
    result = attack(loop, count=2, noise=noise)
    assert result.verdict == "unsafe" and check(result.certification.statement, model=loop).valid
    for each in result.attacks:
        played = each.play(loop)
        assert not played.alarm.any() and played.unsafe[0, each.step]


@pytest.mark.parametrize(("seed", "share"), [(0, 0.8), (1, 1.25), (2, 0.8), (4, 1.25)])
def test_the_engines_agree(seed, share):
    data = changed(drawn_loop(seed, False)[0], horizon=4)
    peak = reach(model(data), noise="none").outputs["y"].upper.max()
    loop = model(data, safe={"y": [-INF, float(f"{share * peak:.3g}")]})
    conic, smt = (certify(loop, engine=name, noise="none") for name in ("conic", "smt"))
    assert conic.verdict == smt.verdict == ("safe" if share > 1 else "unsafe")
    assert conic.first_unsafe_step == smt.first_unsafe_step
