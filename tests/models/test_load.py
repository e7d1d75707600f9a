from decimal import Decimal
from fractions import Fraction
from importlib.resources import files
from math import inf, nan
from pathlib import Path

import numpy as np
import pytest

from stealthbound.models import InputError, bundled_models, load_model, model_from_dict, parse_model

pytestmark = pytest.mark.filterwarnings("error")

TTC = (files("stealthbound.models") / "plants" / "ttc.toml").read_text(encoding="utf-8")


def test_bundled_models_load():
    assert {"ttc", "two-sensor"} <= set(bundled_models())
    for name in bundled_models():
        model = load_model(name)
        assert model.name == name
        assert load_model(model) is model


def test_a_file_wins_over_a_bundled_name_but_a_folder_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ttc").write_text(TTC.replace("horizon = 100", "horizon = 7"), encoding="utf-8")
    Path("two-sensor").mkdir()
    assert load_model("ttc").horizon == 7
    assert load_model("two-sensor").horizon == 50


def test_a_typed_decimal_is_exact():
    digits = "0.1000000000000000000000001"
    model = parse_model(TTC.replace("[[1, 0.1]", f"[[1, {digits}]"))
    assert model.typed["A"][0][1] == Fraction(digits)
    assert model.dt == Fraction(1, 10)
    assert set(model.typed) == set("ABCDKLWV")


@pytest.mark.parametrize("tenth", [0.1, Fraction(1, 10), Decimal("0.1"), np.float32(0.1)])
def test_every_kind_of_number(tables, tenth):
    tables["plant"]["D"] = np.full((2, 2), tenth)
    tables["initial"] = {"flow": np.array([tenth, tenth])}
    model = model_from_dict(tables)
    assert model.typed["D"][1][0] == model.initial[1].low == Fraction(1, 10)


def test_ranges_and_their_defaults(tables):
    tables["limits"] = {"valve": [0, inf], "gauge": [-9, 8]}
    tables["constraint"] = [{"name": "gap", "row": [1, -1, 0], "range": [-inf, 2]}]
    model, free = model_from_dict(tables, source="plants/tank.toml"), (-inf, inf)
    assert (model.name, model.horizon, model.preferred) == ("tank", None, None)
    assert model.actuator_attack == ((-1, 2), (0, 0))
    assert model.sensor_attack == ((0, 0), free)
    assert model.input_limits == (free, (0, inf))
    assert model.output_limits == ((-9, 8), free)
    assert model.safe == ((-4, 5), free, (-inf, 3))
    assert model.constraints == (("gap", (1, -1, 0), (-inf, 2)),)
    assert model.initial == model.initial_error == ((0, 0),) * 3


def test_round_off_in_a_covariance_is_accepted(tables):
    tables["noise"]["sensor"] = [[0.05, 0.01], [0.01 + 1e-15, 0.02]]
    V = model_from_dict(tables).V
    assert (V == V.T).all()


BAD = [
    ("format", None, "format: missing"),
    ("format", 2, "newer"),
    ("horizon", 0, "horizon: found 0"),
    ("horizon", True, "boolean true"),
    ("plnat", {}, "Did you mean 'plant'"),
    ("plant.horizon", 3, "belongs at the top"),
    ("plant.time", "continous", "Did you mean 'continuous'"),
    ("plant.time", None, "plant.time: missing"),
    ("plant.dt", -1, "above 0"),
    ("plant.dt", "0.1", "without quotes"),
    ("plant.dt", Decimal("1e999999999"), "exponent"),
    ("plant.dt", Decimal("0." + "1" * 500), "500 digits"),
    ("plant.dt", 10**400, "too many digits"),
    ("plant.A", [[1, 2, 3], [4, 5, 6]], "square"),
    ("plant.A", [[1, 2], [3]], "row 2 has length 1"),
    ("plant.A", [], "wanted a matrix"),
    ("plant.B", [1, 2, 3, 4, 5, 6], "wanted a matrix"),
    ("plant.B", np.ones((2, 3)), r"wanted 3 x 2 .* found 2 x 3\. Is it transposed"),
    ("plant.B", np.zeros((3, 2)), "Riccati equation for K"),
    ("plant.C", np.zeros((2, 3)), "Riccati equation for the Kalman gain"),
    ("plant.D", [[0, nan], [0, 0]], "plant.D, row 1, column 2: found NaN"),
    ("plant.D", [[0, 0], [inf, 0]], "found inf"),
    ("plant.D", [[0, 0], [True, 0]], "boolean"),
    ("plant.states", ["a", "b", "a"], "duplicate name 'a'"),
    ("plant.states", ["a", "b"], "wanted a list of 3, found 2"),
    ("plant.states", ["a", 1, "c"], r"states\[2\]: found 1"),
    ("plant.outputs", ["pump", "probe"], "duplicate name 'pump'"),
    ("noise.proces", 1, "Did you mean 'process'"),
    ("noise.process", None, "Kalman gain needs both"),
    ("noise.process", [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "indefinite"),
    ("noise.sensor", [[1e12, 2], [2, 1e-12]], "indefinite"),
    ("noise.sensor", [[1, 0], [0, -1e-30]], "not positive semidefinite"),
    ("noise.sensor", [[1, 0.1], [0.2, 1]], "not symmetric"),
    ("noise.sensor_bound", [1, -1], "0 or more"),
    ("controller.K", np.zeros((2, 3)), "not both"),
    ("controller.R", None, "controller.R: missing"),
    ("controller.R", [[1, 1], [1, 1]], "controller.R: singular"),
    ("controller.estimate", "filtered", "needs D = 0"),
    ("controller", {"K": np.zeros((2, 3))}, "controller.K: A - BK is unstable.*sign.*continuous"),
    ("observer", {"L": np.zeros((3, 2))}, "observer.L: A - LC is unstable.*sign.*filter"),
    ("observer", {"L": np.zeros((3, 2)), "form": "filter"}, "controller.estimate: missing"),
    ("detector", None, "detector: missing"),
    ("detector", {"knd": "chi2"}, "Did you mean 'kind'"),
    ("detector", {"kind": "cusum", "bias": 1}, "found neither"),
    ("detector", {"kind": "mewma", "far": 0.1}, "beta: missing"),
    ("detector.kind", "chi", "Did you mean 'chi2'"),
    ("detector.windw", 2, "Did you mean 'window'"),
    ("detector.window", 2.5, "whole number"),
    ("detector.threshold", 3, "found both"),
    ("detector.far", None, "found neither"),
    ("detector.far", 5, "between 0 and 1"),
    ("detector", {"kind": "chi2", "threshold": 0}, "above 0"),
    ("attack.prob", [0, 1], "Did you mean 'probe'"),
    ("safe.level", [2, 1], r"safe.level: the range \[2, 1\] is reversed"),
    ("safe.level", [inf, inf], "empty"),
    ("safe.level", [-inf, -inf], "empty"),
    ("safe.level", [nan, 1], "NaN"),
    ("safe.level", 3, "wanted a range"),
    ("constraint", {"name": "c"}, r"\[\[constraint\]\]"),
    ("constraint", [{"name": "c", "row": [1], "range": [0, 1]}], "wanted a list of 3"),
    ("constraint", [{"name": "flow", "row": [1, 0, 0], "range": [0, 1]}], "duplicate"),
]


@pytest.mark.parametrize(("field", "value", "message"), BAD, ids=[case[0] for case in BAD])
def test_bad_input_names_its_cause(tables, field, value, message):
    parent, _, key = field.rpartition(".")
    table = tables[parent] if parent else tables
    table[key] = value
    if value is None:
        del table[key]
    with pytest.raises(InputError, match=f"^tank.toml: .*{message}"):
        model_from_dict(tables, source="tank.toml")


def test_singular_residue_covariance(coloured):
    coloured["noise"] = {"process": np.zeros((3, 3)), "sensor": np.zeros((2, 2))}
    with pytest.raises(InputError, match=r"S = .* is singular"):
        model_from_dict(coloured)


def test_a_wrong_sign_is_pointed_out():
    with pytest.raises(InputError, match="With K negated it is stable"):
        parse_model(TTC.replace("16.0302, 5.6622", "-16.0302, -5.6622"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"\xff\xfe\x00", "UTF-8"),
        (TTC[: TTC.index("0.005]")].encode(), "cut off"),
        (TTC[: TTC.index("[controller]")].encode(), "cut off"),
        (b"format = " + b"9" * 5000, "too many digits"),
        (b"format = 1e" + b"9" * 30, "exponent"),
        (b"a = " + b"[" * 5000, "nested"),
    ],
    ids=range(7),
)
def test_bad_files(tmp_path, content, message):
    (tmp_path / "m.toml").write_bytes(content)
    with pytest.raises(InputError, match=f"m.toml: .*{message}"):
        load_model(tmp_path / "m.toml")


def test_missing_files(tmp_path):
    with pytest.raises(InputError, match=r"no such file.*Did you mean 'two-sensor'"):
        load_model("two_sensor")
    with pytest.raises(InputError, match="folder"):
        load_model(tmp_path)
