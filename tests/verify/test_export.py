"""The exported C, compiled with sanitizers, beside `monitor` and `Guard`."""

from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import loops
import numpy as np
import pytest
from agents import random_run
from compiling import Compiled, compiler, sanitizers
from effort import LONG
from guarded import CART, OVEN, TANKS
from industrial import RANGES, basin, oven

from stealthbound import verify
from stealthbound.models import load_model
from stealthbound.models.adaptive import DetectorPolicy
from stealthbound.models.guard import Guard
from stealthbound.models.network import Layer, Network
from stealthbound.models.runs import load_run
from stealthbound.models.simulation.recorded import Alarms, Defender
from stealthbound.proofs.networks.policy import Envelope
from stealthbound.verify.codegen.emulation import Verdicts, emulate
from stealthbound.verify.codegen.excitation import excite, residual_factor
from stealthbound.verify.codegen.guard_vectors import MODES, record_guard
from stealthbound.verify.codegen.precision import trial
from stealthbound.verify.codegen.vectors import CAUSES, record

OLD_RUN = Path(__file__).parent.parent / "release/fixtures/small-run"
BANK = [
    {"kind": "chi2", "window": 7, "threshold": 30},
    {"kind": "cusum", "bias": 3, "threshold": 9},
    {"kind": "mewma", "beta": 0.2, "threshold": 10},
    {"kind": "bound", "threshold": 3},
    {"kind": "cusum-abs", "bias": 1.1, "threshold": 3},
    {"kind": "cusum-signed", "bias": 0.4, "threshold": 5},
    {"kind": "filter", "sensors": ["y1"], "taps": [0, 0.5, 0.4, -0.2], "threshold": 2},
    {"kind": "filter", "sensors": ["y1"], "A": [[0.8]], "B": [[0.2]], "C": [[1]], "threshold": 1},
]


def drawn(seed):
    """A random loop with some of those detectors, on some of its sensors."""
    data, rng, n = loops.varied_loop(seed), np.random.default_rng([seed, 2]), len(BANK)
    bank = [BANK[i] | {"sensors": ["y1"]} if rng.random() < 0.4 else BANK[i] for i in range(n)]
    return loops.model(data, detector=[bank[i] for i in rng.permutation(n)[: rng.integers(1, 4)]])


def historian(m=6, lags=20):
    """What `fit` gives for many signals: no inputs, a typed gain, and mostly zeros."""
    rng, n = np.random.default_rng(0), m * lags
    L = 0.5 * rng.normal(size=(n, m)) / np.sqrt(n)
    A = np.eye(n, k=m)
    A[:, :m] = L
    plant = {"time": "discrete", "A": A, "inputs": [], "C": np.eye(m, n)}
    tables = {"format": 1, "plant": plant, "observer": {"L": L}}
    tables["detector"] = {"kind": "bound", "scale": "physical", "threshold": 3}
    return loops.model(tables)


def learned(model, *activations, window=True):
    rng, m = np.random.default_rng(0), len(model.outputs)
    layers = [Layer.of(rng.normal(size=(4 * m, 4 * m)), 0.1, activation=a) for a in activations]
    last = Layer.of(rng.normal(size=(2, 4 * m))[: 1 + window], [18, 3][: 1 + window])
    return DetectorPolicy(Network([*layers, last]), max_window=4)


def recovering(data, **tables):
    return loops.model(data, recovery={"age": 4, "length": 3}, **tables)


PID = {"pid": [OVEN["controller"]["pid"][0] | {"kd": 0.4, "tt": 2}]}
WOUND = loops.changed(
    OVEN,
    operating_point={"T": 50, "power": 20},
    controller=PID,
    setpoint={"probe": [50.05, 50.1]},
    limits={"power": [19.5, 20.6]},
    safe={"T": [47, 53]},
    preferred={"T": [49.8, 50.3]},
    initial={"T": [50.1, 50.2]},
    recovery=OVEN["recovery"] | {"length": 5, "inputs": {"power": [19.7, 20.3]}},
)
FILTERED = loops.changed(CART, controller=CART["controller"] | {"estimate": "filtered"})
BANKED = loops.changed(loops.SKEWED, detector=BANK, limits={"u1": [-0.2, 0.3], "y2": [-2, 1.5]})
SHIELD = loops.model(loops.SKEWED, detector=BANK[5:]).detectors

MONITORS = {
    "bank": lambda: loops.model(BANKED),
    "oven": lambda: oven(parameters=RANGES, limits={"T": [49.4, 50.7]}),
    "basin": lambda: basin(disturbance={"demand": {"range": [2.9, 3.2], "drift": 1e-4}}),
    "uncontrolled": lambda: loops.model(loops.UNSTABLE, controller=None),
    "historian": historian,
    "networks": lambda: replace(
        model := loops.model(loops.SKEWED),
        policy=learned(model, "tanh", "sigmoid", window=False),
        controller=Network([Layer.of(-model.K, 0.01, -0.3, 0.3)]),
        envelope=Envelope((Fraction(1, 4),), ((1, 0, 2, 0),), (model.safe[0]._make((-1, 1)),)),
    ),
    **{f"drawn{seed}": lambda seed=seed: drawn(seed) for seed in range(30 if LONG else 2)},
}
GUARDS = {
    "tanks": lambda: loops.model(TANKS, operating_point={"pump": 3, "upper": 7, "lower": -2}),
    "wound": lambda: random_run(loops.model(WOUND)),
    "shielded": lambda: random_run(
        recovering(loops.SKEWED, preferred={"x1": [-0.5, 0.5]}), shield=SHIELD
    ),
    "supervised_pid": lambda: random_run(recovering(WOUND)),
}
if LONG:
    MONITORS |= {"undetected": lambda: loops.model(BANKED, detector={"kind": "none"})}
    MONITORS |= {"platoon": lambda: load_model("platoon"), "area": lambda: load_model("two-area")}
    GUARDS |= {"filtered": lambda: loops.model(FILTERED)}
    GUARDS |= {"old": lambda: load_run(OLD_RUN), "bundled": lambda: load_model("ttc-guarded")}
    GUARDS |= {"own_pid": lambda: loops.model(WOUND), "cart": lambda: random_run(loops.model(CART))}
    GUARDS |= {
        f"run{seed}": lambda seed=seed: random_run(recovering(loops.varied_loop(seed)), seed)
        for seed in range(12)
    }
SINGLE = ("bank", *(("wound", "oven", "historian", "shielded", "drawn1") if LONG else ()))


@pytest.fixture(scope="module")
def sources():
    return {name: make() for name, make in (MONITORS | GUARDS).items()}


@pytest.fixture(scope="module")
def code(sources, tmp_path_factory):
    compiler()
    out = tmp_path_factory.mktemp("exported")
    exports = [verify.export(each, out=out, name=name) for name, each in sources.items()]
    exports += [verify.export(sources[n], out=out, name=f"{n}32", float32=True) for n in SINGLE]
    return Compiled(exports, "-O2" if LONG else "-O0", "-ffp-contract=off", *sanitizers())


def test_the_sanitizers_are_on():
    if not sanitizers():
        pytest.skip("the compiler has no address and undefined sanitizers, so the rest do without")
    assert "address,undefined" in sanitizers()[0]


def logged(model, rng, steps=400):
    """Physical values, with loud stretches, and lost and huge entries."""
    G, sizes = residual_factor(model), np.repeat(rng.choice([0.3, 1, 1, 2.5], steps // 20), 20)
    r = sizes[:, None, None] * rng.normal(size=(steps, 1, G.shape[1])) @ G.T
    y, u = (each[:, 0] for each in excite(model, r, rng, moves=0.3))
    y, u = y + model.offset("outputs"), u + model.offset("inputs")
    for values in (y, u):
        lost = rng.random(values.shape) < 0.03 / max(values.shape[1], 1)
        values[lost] = rng.choice([np.nan, np.inf, -np.inf, 1e200], lost.sum())
        values[[0, 50, 51]] = np.nan
    y[300, 0] = 1e9
    return y, u


@pytest.mark.parametrize("name", [*MONITORS, *GUARDS])
def test_each_step_has_the_causes_that_the_monitors_parts_give(name, code):
    model = code.exports[name].model
    y, u = logged(model, np.random.default_rng(4))
    causes, _, _ = code.steps(name, y, u)
    y, u = (np.where(abs(each) < 1e100, each, np.nan) for each in (y, u))
    signals = Defender(model, True).signals(y - model.offset("outputs"), u - model.offset("inputs"))
    with np.errstate(over="ignore"):
        alarms = Alarms(model)(signals, np.isnan(y))
    for cause, wanted in alarms.items():
        assert ((causes & CAUSES[cause]) != 0).tolist() == wanted.tolist()
    assert 3 < np.count_nonzero(causes) < len(y)


# It simulates the false-alarm rate of a bank, which takes seconds.
@pytest.mark.parametrize("name", [*MONITORS, *GUARDS][:20] if LONG else ["oven", "historian"])
def test_the_alarms_are_monitors(name, code, here):
    model = code.exports[name].model
    y, u = logged(model, np.random.default_rng(1))
    header = ",".join(model.outputs + model.inputs)
    np.savetxt("log.csv", np.hstack([y, u]), delimiter=",", header=header, comments="")
    wanted, (causes, _, _) = verify.monitor(model, "log.csv"), code.steps(name, y, u)
    assert tuple(np.flatnonzero(causes)) == wanted.alarms and 3 < len(wanted.alarms) < len(y)
    for cause, bit in CAUSES.items():
        assert np.count_nonzero(causes & bit) == wanted.causes[cause]


@pytest.mark.parametrize("name", GUARDS)
def test_the_commands_are_guards(name, code, sources):
    model, rng, seen = code.exports[name].model, np.random.default_rng(2), set()
    states, inputs, outputs = map(model.offset, ("states", "inputs", "outputs"))
    guard, G = Guard(sources[name]), residual_factor(model)
    # A replay has no plant to correct it, so the episodes are short.
    for episode in range(12 if LONG else 4):
        x = rng.normal(size=len(states)) * [0.05, 1.5][episode % 2]
        start, rows = x + states, []
        guard.reset(start)
        for k in range(30):
            size = 30 if k == 2 + episode else 0.3
            y = model.C @ x + outputs + size * G @ rng.normal(size=G.shape[1])
            y += model.D @ (guard.next_input() - inputs) if model.D.any() else 0
            y[rng.random(len(y)) < 0.06] = rng.choice([np.nan, np.inf])
            aim = outputs + 0.1 * rng.random() if k % 9 == 4 and model.setpoint else None
            alarm, u = guard.step(y, aim)
            aim = y * np.nan if aim is None else aim
            rows.append((y, aim, alarm, MODES.index(guard.mode), u, guard.estimate))
            x = model.A @ x + model.B @ (u - inputs)
        y, aim, alarms, modes, u, estimates = map(np.array, zip(*rows))
        found = code.guarded(name, start, y, aim)
        assert (found[0] != 0).tolist() == alarms.tolist() and found[1].tolist() == modes.tolist()
        assert np.hstack(found[2:]) == pytest.approx(np.hstack([u, estimates]), rel=1e-7, abs=1e-8)
        seen |= set(modes.tolist())
    assert len(seen) == 3 or name.startswith(("run", "old", "bundled"))


def test_a_guard_starts_where_pythons_does_unless_it_is_told(code, sources):
    y, guard = np.full((1, 1), 50.1), Guard(sources["wound"])
    _, _, u, _ = code.guarded("wound", [np.nan], y, y * np.nan)
    assert guard.estimate == pytest.approx([50.1]) and u[0] == pytest.approx(guard.step(y[0])[1])


def test_every_self_test_passes(code):
    assert {name: code.selftest(name) for name in code.exports} == dict.fromkeys(code.exports, 0)


def test_the_vectors_hold_every_alarm_and_a_recovery(sources):
    vectors = record(sources["bank"], np.float64)
    assert vectors.verdicts.alarms.any(axis=0).all() and vectors.tolerance < 1e-7
    assert all((vectors.causes & bit).any() for bit in CAUSES.values()) and 0 in vectors.causes
    for name in ("shielded", "wound") if LONG else ("wound",):
        run = sources[name]
        episodes = record_guard(Guard(run), run.defended, np.float32)
        assert {mode for each in episodes for mode in each.modes.tolist()} == {0, 1, 2}


@pytest.mark.parametrize("name", SINGLE)
def test_the_stray_that_is_reported_is_the_compiled_codes(name, code):
    result = code.exports[f"{name}32"]
    model, errors, changed = result.model, [], 0
    y, u = trial(model)
    emulated = emulate(model, np.float32, y, u)
    y, u = y + model.offset("outputs"), u + model.offset("inputs")
    for run in range(y.shape[1]):
        double, single = (code.steps(each, y[:, run], u[:, run]) for each in (name, result.name))
        assert (single[1] == emulated.statistic[:, run]).all()
        errors.append(Verdicts(*double[1:]).errors(Verdicts(*single[1:])).max())
        changed += np.count_nonzero((double[0] ^ single[0]) & CAUSES["detector"])
    assert max(errors) == pytest.approx(result.stray.relative, rel=1e-6) and max(errors) > 1e-8
    assert changed == result.stray.changed_alarms


@pytest.mark.parametrize("name", ["bank", "bank32"])
def test_a_huge_reading_leaves_no_trace(name, code):
    y, u = logged(code.exports[name].model, np.random.default_rng(3), 2000)
    y[300, 0] = 0
    _, usual, _ = code.steps(name, y, u)
    y[300, 0] = 1e90
    causes, statistics, _ = code.steps(name, y, u)
    assert causes[300:320].all()
    assert statistics[-100:, 0] == pytest.approx(usual[-100:, 0], rel=1e-4)
