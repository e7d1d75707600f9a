"""Files with dead time, PID loops and ranges: what is refused, what is doubted, and saving them."""

import tomllib
from dataclasses import replace
from math import inf

import numpy as np
import pytest
from running import run
from scipy import signal

from stealthbound.models import (
    InputError,
    Range,
    bundled_models,
    catalogue,
    load_model,
    model_from_dict,
    parse_model,
    save_model,
    with_detector,
    with_protected,
)

pytestmark = pytest.mark.usefixtures("here")

HEATER = catalogue("heater").text
NUM, DEN, DELAY, TAU = 'num = ["gain"]', 'den = ["tau", 1]', "delay = 17", "tau = { value = 147 }"
BAD = [
    (NUM, "num = [1, 2, 3]", "improper"),
    (NUM, "num = []", "all zeros"),
    (NUM, "num = [[1, 2], [3, 4]]", "[output][input]"),
    (NUM, 'num = "[1 2; 3 4]"', "[output][input]"),
    (NUM, "num = [true]", "wanted a number"),
    (NUM, "num = { a = 1 }", "wanted a number"),
    (NUM, NUM + "\nA = 1", "found together"),
    (NUM, "num = [\"__import__('os').getcwd()\"]", "not plain arithmetic"),
    (NUM, 'num = ["gain.real"]', "not plain arithmetic"),
    (NUM, 'num = ["gain ** 2"]', "not plain arithmetic"),
    (NUM, 'num = [""]', "not plain arithmetic"),
    (NUM, 'num = ["gian"]', "Did you mean 'gain'"),
    (NUM, 'num = ["1 / (tau - 147)"]', "divides by zero"),
    (NUM, 'num = ["0 ^ -1"]', "divides by zero"),
    (NUM, 'num = ["9 ^ 9 ^ 9 ^ 9"]', "exponent"),
    (NUM, 'num = ["1e99^20 * 1e99^20 * 1e99^20"]', "too many digits"),
    (NUM, 'num = ["1e99999"]', "plant.num"),
    (NUM, 'num = ["(-1) ^ 0.5"]', "no real number"),
    (NUM, f'num = ["{"(" * 400}1{")" * 400}"]', "nested too deeply"),
    (NUM, f'num = ["{"-" * 900}1"]', "nested too deeply"),
    (NUM, f'num = ["{"1+" * 9000}1"]', "over 1000 characters"),
    (DEN, "den = [0, 0]", "is zero"),
    (DEN, "den = [1e-300, 1e99]", "too many digits"),
    (DEN, "den = [1, -1e5]", "overflows"),
    (DEN, "", "den: missing"),
    (DELAY, "delay = -1", "negative"),
    (DELAY, "delay = 1e9", "limit of 200 steps"),
    (DELAY, "delay = inf", "finite"),
    (DELAY, "delay = [1, 2]", "by input"),
    (DELAY, "output_delay = 7", "whole steps"),
    (
        f"{NUM}\n{DEN}\n{DELAY}\n\n[noise]\ninput",
        f"num = [1, 1]\n{DEN}\n[noise]\nprocess",
        "algebraic",
    ),
    (TAU, "tau = { value = 147, range = [-1, 200] }", "divides by zero"),
    (TAU, "tau = { value = 147, range = [1, 100] }", "between them"),
    (TAU, "tau = { range = [1, 100] }", "value: missing"),
    (TAU, "\n".join(f"{x} = {{ value = 1, range = [0, 2] }}" for x in "abcdefg"), "limit is 6"),
    ("kp = 4", "kp = -4", "the integral of the PID on T"),
    ("kp = 4", "kp = 400", "unstable: it has a pole of size"),
    ("kp = 4", "kp = 4\nki = 1", "found together"),
    ("kp = 4", "kp = 4\ntt = 1", "back-calculation"),
    ("ti = 120", "ti = 0", "above 0"),
    ('measures = "T"', 'measures = "heater"', "not an output"),
    ("T = [-inf, inf]", "T = { range = [0, 1], rate = -1 }", "0 or more"),
    ("[safe]", "[initial]", "starts at rest"),
    ("[safe]", '[initial]\nestimate = "none"\n[safe]', 'Write "zero"'),
    ("[safe]", "[disturbance]\nheater = [0, 1]\n[safe]", "names every input"),
]


@pytest.mark.parametrize(("old", "new", "cause"), BAD, ids=[each[2] for each in BAD])
def test_bad_input_gets_its_cause(old, new, cause):
    assert old in HEATER
    with pytest.raises(InputError) as caught:
        parse_model(HEATER.replace(old, new), "mine.toml")
    message = str(caught.value)
    assert message.startswith("mine.toml: ") and cause in message and len(message) < 600


def test_a_refusal_is_exit_2(here):
    (here / "m.toml").write_text(HEATER.replace(DELAY, "delay = -1"), encoding="utf-8")
    assert run("certify", "m.toml").exit_code == 2


def test_a_power_tower_of_a_range_is_not_multiplied_out():
    text = HEATER.replace(TAU, "tau = { value = 1, range = [1, 2] }")
    with pytest.raises(InputError, match="too many operations"):
        parse_model(text.replace(NUM, f'num = ["{"(" * 30}tau{"^20)" * 30}"]'))


def test_new_keys_may_name_files_and_be_in_any_case(here):
    (here / "den.csv").write_text("147\n1\n", encoding="utf-8")
    np.save("delay.npy", [17.0])
    text = HEATER.replace(DEN, 'DEN = "den.csv"').replace(DELAY, 'delay = "delay.npy"')
    (here / "m.toml").write_text(text.replace('drives = "heater"', 'Drives = "HEATER"'), "utf-8")
    assert np.array_equal(load_model("m.toml").A, load_model("heater").A)


def test_a_setpoint_that_nothing_reads_is_refused():
    with pytest.raises(InputError, match=r"setpoint\.meter: the controller does not act"):
        parse_model(catalogue("water-tank").text + "[setpoint]\nmeter = 1")


def augmented(form, outputs):
    """A lag, and the integral of its output as a further state, as textbooks write it."""
    F, G = np.array([[-0.05, 0], [1, 0]]), np.array([[0.04], [0]])
    a, b = np.exp(-0.05), 0.8 * (1 - np.exp(-0.05))
    A, B = {
        "continuous": (F, G),
        "sampled": signal.cont2discrete((F, G, np.eye(2), 0), 1)[:2],
        "forward": ([[a, 0], [1, 1]], [b, 0]),
        "backward": ([[a, 0], [a, 1]], [b, b]),
    }[form]
    plant = {"time": form if form == "continuous" else "discrete", "dt": 1, "states": ["T", "xi"]}
    return {
        "format": 1,
        "plant": plant | {"A": A, "B": B, "C": np.eye(2)[:outputs]},
        "noise": {"process": [0.01, 1e-6], "sensor": 0.01},
        "controller": {"K": [2, 0.1]},
        "detector": {"kind": "chi2", "threshold": 9},
        "attack": {"y1": [-inf, inf]},
    }


@pytest.mark.parametrize("form", ["continuous", "sampled", "forward", "backward"])
def test_a_controllers_integral_in_the_plant_is_named(form):
    with pytest.raises(InputError, match=r'state xi only adds up y1.*integrate = \["y1"\]'):
        model_from_dict(augmented(form, 1))
    (doubt,) = model_from_dict(augmented(form, 2)).doubts
    assert doubt.startswith("xi is taken as") and "[[controller.pid]]" in doubt
    assert not model_from_dict(augmented(form, 2) | {"attack": {"u1": [-1, 1]}}).doubts


def test_an_unused_range_is_doubted():
    text = HEATER.replace(TAU, "tau = { value = 147, range = [140, 150] }")
    assert not parse_model(text).doubts
    assert "tau has a range" in parse_model(text.replace(DEN, "den = [147, 1]")).doubts[0]


@pytest.mark.parametrize("name", bundled_models())
def test_no_bundled_plant_is_doubted(name):
    assert not load_model(name).doubts


def test_an_integral_that_no_command_moves_gets_a_note(caplog):
    parse_model(HEATER.replace(NUM, "num = [1, 0]").replace(DEN, "den = [900, 100, 1]"))
    assert "only marginally stable" in caplog.text and "the integral of the PID" in caplog.text


def test_a_changed_loop_is_saved():
    tables = tomllib.loads(HEATER)
    tables["parameters"]["tau"]["range"] = [140, 150]
    tables["plant"] |= {"inputs": ["heater", "draught"], "num": [[["gain"], [-1]]]}
    tables |= {
        "operating_point": {"T": 50, "heater": 40, "draught": 3},
        "disturbance": {"draught": {"range": [2, 5], "rate": 0.1, "drift": 0.01}},
        "setpoint": {"T": {"range": [49, 52], "rate": 0}},
        "attack": {"T": {"range": [-1, 2], "steps": 5}, "heater": {"range": [0, 1], "rate": 0.5}},
        "detector": [tables["detector"], {"kind": "chi2", "far": 0.01, "sensors": ["T"]}],
        "safe": {"T": [45, 53]},
        "preferred": {"T": [49, 51]},
        "initial": {"estimate": "zero"},
    }
    model = model_from_dict(tables)
    changes = [
        replace(model, horizon=7, sensor_attack=(Range(-3, 3),)),
        with_protected(model, ["heater"]),
        with_detector(model, detector="bound", threshold=3),
        replace(model, detector=model.detectors[1], more_detectors=model.detectors[:1]),
    ]
    for changed in changes:
        again = load_model(save_model(changed, "m.toml", overwrite=True))
        for key in ("horizon", "detectors", "sensor_attack", "actuator_attack", "constraints"):
            assert getattr(again, key) == getattr(changed, key)
        for key in ("family", "compensator", "durations", "setpoint", "disturbance", "preferred"):
            assert getattr(again, key) == getattr(model, key)
    with pytest.raises(InputError, match="no model file gives this value"):
        save_model(replace(model, B=model.B * 1.01), "stale.toml")
