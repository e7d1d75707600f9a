import io
import tomllib
import zipfile
from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from running import run, run_json
from scipy import sparse
from scipy.io import loadmat, savemat

from stealthbound.models import (
    InputError,
    Range,
    bundled_models,
    import_plant,
    load_model,
    model_from_system,
    parse_model,
    save_model,
    with_detector,
    with_protected,
)

pytestmark = pytest.mark.usefixtures("here")

A = np.array([[0.9, 1 / 3, 0], [0, 0.7, 1e-300], [0.01, 0, -0.1 - 0.2]])
B = np.array([[0.1], [np.pi], [-2]])
C = np.array([[1.0, 0, 2], [0, -1, 0]])
D = np.array([[0.5], [0]])
PLANT = {"A": A, "B": B, "C": C, "D": D}
LOOP = {
    "noise": {"process": np.eye(3) / 7, "sensor": np.eye(2)},
    "controller": {"Q": np.eye(3), "R": [[1]]},
    "detector": {"kind": "chi2", "far": 0.01},
}


def saved(name="plant.mat", **variables):
    savemat(name, variables) if name.endswith(".mat") else np.savez(name, **variables)
    return name


def tables(result):
    return tomllib.loads(result.model.read_text(encoding="utf-8"))


def completed(result):
    """The model, once the least that loads is filled in."""
    text = result.model.read_text(encoding="utf-8")
    return parse_model(text.replace("[detector]", '[detector]\nkind = "none"'))


def refusal(*arguments):
    return run_json("import", *arguments, code=2)["error"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("slicot_mna1", "E is singular"),
        ("slicot_building", "continuous or discrete"),
        ("kgp_demo_rl_empty", "no variables"),
        ("kgp_envRL", "--observer predictor"),
        ("kgp_suspension_control", "--variable ad"),
        ("acc_controller_5_20", "neural network"),
        ("reachsdp_double_integrator", "neural network"),
        ("matjl_v73_sparse", "no plant. It holds sparse_complex"),
        ("matjl_v73_struct", "s.c is 1 x 3"),
    ],
)
def test_samples_that_are_refused(samples, here, name, cause):
    assert cause in refusal(samples / f"{name}.mat")
    assert not list(here.iterdir())


@pytest.mark.parametrize("name", ["slicot_building", "slicot_cdplayer"])
def test_sparse_and_integer_samples(samples, name):
    result = import_plant(samples / f"{name}.mat", dt=0.01)
    plant, raw = tables(result)["plant"], loadmat(samples / f"{name}.mat")
    for key in "ABC":
        assert np.array_equal(plant[key], sparse.coo_array(raw[key]).toarray())
    assert (plant["time"], plant["dt"]) == ("continuous", 0.01)
    assert "--dt was given alone" in " ".join(result.assumed)


def test_ss_samples(samples):
    lab = import_plant(samples / "ss_lab3_linsys.mat")
    assert lab.A[0].tolist() == [-20.000000000000004, -10.000000000000002, 10.000000000000002]
    assert lab.time == "continuous" and "plant.dt" in lab.to_fill
    assert "plant.dt: missing" in run("certify", lab.model).output
    assert "file says continuous" in refusal(samples / "ss_lab3_linsys.mat", "--time", "discrete")
    plant = tables(import_plant(samples / "ss_cubesat_linsys.mat", dt=1))["plant"]
    assert plant["B"][3] == [0.25, 0, 0] and plant["states"][0] == "velIntegrator(1)"
    assert plant["inputs"][0] == "SpacecraftRelativeMotion Translational/1(1)"
    assert len({*plant["inputs"], *plant["outputs"]}) == 9


def test_samples_with_gains(samples):
    ttc = completed(import_plant(samples / "kgp_envRL.mat", observer="predictor"))
    assert (ttc.A.tolist(), ttc.K.tolist()) == ([[1, 0.1], [0, 1]], [[16.0302, 5.6622]])
    assert ttc.dt == Fraction(1, 10) and not any(np.isfinite(np.array(ttc.safe, float)).flat)

    file = samples / "kgp_suspension_control.mat"
    raw = loadmat(file)
    discrete = completed(import_plant(file, variable="ad", observer="predictor"))
    sampled = completed(import_plant(file, dt=0.04, observer="predictor"))
    assert np.array_equal(discrete.A, raw["ad"]) and np.array_equal(discrete.L, raw["l"])
    assert np.allclose(sampled.A, raw["ad"]) and sampled.dt == discrete.dt

    file = samples / "ruths_example_system.mat"
    assert "--feedback positive" in refusal(file, "--time", "discrete")
    ruths = completed(import_plant(file, time="discrete", feedback="positive"))
    assert ruths.K[0].tolist() == [-1.404, 1.042]
    assert np.allclose(ruths.S, loadmat(file)["system"]["Sigma"][0, 0])


@pytest.mark.parametrize("name", ["plant.mat", "plant.npz"])
def test_numbers_are_exact_and_nothing_is_invented_or_overwritten(here, name):
    data = run_json("import", saved(name, a=A, B=B, c=C, D=D), "--time", "discrete", "--dt", 0.1)
    text = (file := here / data["model"]).read_text(encoding="utf-8")
    for key, value in PLANT.items():
        assert data[key] == tomllib.loads(text)["plant"][key] == value.tolist()
    assert tomllib.loads(text)["safe"] == {} and "FILL IN safe" in text
    result = run("certify", file)
    assert result.exit_code == 2 and "controller.K: missing" in result.output
    file.write_text("mine")
    assert "plant-2.toml" in run("import", name, "--dt", 1).stdout
    assert file.read_text(encoding="utf-8") == "mine"


def test_certify_asks_for_the_safe_set_last():
    file = saved(**PLANT, K=np.zeros((1, 3)), W=np.eye(3), V=np.eye(2))
    model = import_plant(file, time="discrete").model
    model.write_text(
        model.read_text(encoding="utf-8").replace("[detector]", '[detector]\nkind = "none"'),
        encoding="utf-8",
    )
    assert "safe: found no limit" in run_json("certify", model, "--horizon", 3, code=2)["error"]


def test_two_plants_and_a_descriptor():
    file = saved(one=PLANT, two=PLANT | {"E": 2 * np.eye(3)})
    assert "--variable one.A" in refusal(file, "--dt", 1)
    assert "--descriptor solve" in refusal(file, "--dt", 1, "--variable", "two")
    assert np.array_equal(import_plant(file, dt=1, variable="two", descriptor="solve").A, A / 2)
    assert np.array_equal(import_plant(file, dt=1, variable="two", descriptor="ignore").A, A)


def test_a_filter_gain_leaves_the_estimate_open():
    file = saved(**PLANT, L=0.01 * C.T)
    result = import_plant(file, time="discrete", observer="filter")
    assert tables(result)["observer"]["form"] == "filter"
    assert "controller.estimate" in result.to_fill
    assert not tables(import_plant(file, time="discrete", gains=False))["observer"]


def test_names_stay_text():
    names = ['a"\n[safe]\nx = [0, 1]', "<script>\\", "\x1b[31m\x7f"]
    variables = PLANT | {"states": names, "state_units": ["m", "", '"']}
    result = import_plant(saved("a\n[safe].npz", **variables), dt=1)
    found = tables(result)
    assert found["plant"]["states"] == ['a" [safe] x = [0, 1]', "<script>\\", "[31m"]
    assert found["safe"] == {} and found["units"]["[31m"] == '"'


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"A": A * 1j}, "complex"),
        ({"B": B * np.nan}, "NaN"),
        ({"B": B.T}, "B is 1 x 3"),
        ({"D": D.T}, "D: wanted 2 x 1"),
        ({"E": np.ones((3, 3))}, "rank 1 of 3"),
        ({"InternalDelay": 0.5}, "delay"),
        ({"Ts": 0.2}, "already sampled at 0.2"),
        ({"K": np.full((1, 3), 50)}, "unstable either way"),
        (
            {"A": sparse.eye(50_000), "B": sparse.eye(50_000, 1), "C": sparse.eye(2, 50_000)},
            "Reduce the plant",
        ),
    ],
)
def test_bad_plants(change, cause):
    assert cause in refusal(saved(**PLANT | change), "--time", "discrete", "--dt", 0.1)


def test_bad_archives(here):
    assert "pickled" in refusal(saved("p.npz", **PLANT, note=np.array([{}], dtype=object)))
    bomb = zipfile.ZipFile("bomb.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1)
    with bomb, bomb.open("A.npy", "w") as file:
        for _ in range(257):
            file.write(bytes(2**20))
    assert "unpacks to more" in refusal("bomb.npz")
    shape = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header := io.BytesIO(), shape)
    with zipfile.ZipFile("claim.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
    assert "unpacks to more" in refusal("claim.npz")
    (here / "cut.npz").write_bytes((here / "p.npz").read_bytes()[:300])
    assert "cut-off" in refusal("cut.npz")


def test_systems():
    from scipy import signal

    arrays = model_from_system((A, B, C, D), time="continuous", dt=0.1, **LOOP)
    assert np.array_equal(model_from_system(signal.lti(A, B, C, D), dt=0.1, **LOOP).A, arrays.A)
    discrete = model_from_system(signal.dlti(A, B, C, D, dt=0.5), **LOOP)
    assert np.array_equal(discrete.A, A) and discrete.dt == 0.5
    with pytest.raises(InputError, match="time: missing"):
        model_from_system((A, B, C, D), dt=0.1, **LOOP)
    with pytest.raises(InputError, match="already sampled"):
        model_from_system(SimpleNamespace(**PLANT, dt=0.5), dt=0.1, **LOOP)


def test_python_control():
    control = pytest.importorskip("control")
    model = model_from_system(control.ss(A, B, C, D, True, inputs=["force"]), **LOOP)
    assert (model.inputs, model.outputs, model.dt) == (("force",), ("y1", "y2"), 1)
    with pytest.raises(InputError, match="time: missing"):
        model_from_system(control.ss(A, B, C, D, None), **LOOP)


def test_transfer_functions_and_controllers_from_python(caplog):
    from scipy import signal

    control = pytest.importorskip("control")
    tables = {"noise": {"input": 1, "sensor": 0.01}, "detector": {"kind": "none"}, "delay": 17}
    pi, heater = control.tf([480, 4], [120, 0]), load_model("heater")
    wanted = control.c2d(pi, 5, "tustin")
    for plant in (control.tf(0.7, [147, 1]), signal.lti([], [-1 / 147], 0.7 / 147)):
        for controller in (pi, control.ss(pi), wanted, signal.lti([480, 4], [120, 0])):
            model = model_from_system(plant, dt=5, controller=controller, **tables)
            assert model.declared == 0 and pytest.approx(heater.A) == model.A
            found = control.ss(*(np.array(each, float) for each in model.compensator[:4]), 5)
            assert found(0.3 + 1j) == pytest.approx(wanted(0.3 + 1j))
    assert "discretised by Tustin's method" in caplog.text
    lag = control.tf(0.7, [147, 1])
    for controller, direct in ((control.tf([5, 4, 0.01], [1, 0]), 5), (control.tf(3, 1), 3)):
        model = model_from_system(lag, dt=5, controller=controller, **tables)
        assert ((direct,),) == model.compensator.D
    with pytest.raises(InputError, match="one sample time"):
        model_from_system(lag, dt=1, controller=wanted, **tables)
    pair = control.tf([[[1], [2]]], [[[1, 1], [2, 1]]])
    assert model_from_system(pair, dt=5, controller={"Q": 1, "R": 1}, **tables).B.shape == (10, 2)
    assert model_from_system(lag, dt=5, controller={"K": 0}, **tables).states[0] == "x1"


@pytest.mark.parametrize("name", bundled_models())
def test_saving_bundled_models(name):
    model = load_model(name)
    assert save_model(model, "m.toml").read_text(encoding="utf-8") == model.text
    with pytest.raises(InputError, match="exists"):
        save_model(model, "m.toml")
    again = load_model(save_model(replace(model, horizon=7), "m.toml", overwrite=True))
    assert (again.horizon, again.safe, again.typed) == (7, model.safe, model.typed)


def test_a_changed_model_is_not_saved_stale():
    limits = {"attack": {"y1": [-1, 1]}, "operating_point": {"x1": 5}, "safe": {"x1": [4, 7]}}
    model = model_from_system((A, B, C, D), time="continuous", dt=0.1, **LOOP, **limits)
    model = with_protected(with_detector(model, window=3), ["y1"])
    model = replace(model, B=model.B * 1.01, safe=(Range(Fraction(-1, 2), 3), *model.safe[1:]))
    again = load_model(save_model(model, "m.toml"))
    for key in "ABCDKLWV":
        assert np.array_equal(getattr(again, key), getattr(model, key))
    assert (again.safe, again.sensor_attack) == (model.safe, model.sensor_attack)
    assert again.detector.window == 3 and again.detector.threshold == model.detector.threshold
    with pytest.raises(InputError, match="unstable"):
        save_model(replace(model, K=-model.K), "bad.toml")
