"""Transfer functions, delays, controllers, units of time, and the files that Octave writes."""

import io
import struct
import tomllib
import zlib

import numpy as np
import pytest
from scipy.io import savemat
from scipy.io.matlab import MatlabObject
from scipy.linalg import expm

from stealthbound.models import InputError, import_plant, load_model, parse_model
from stealthbound.models.fileio import matlab

pytestmark = pytest.mark.usefixtures("here")

A, B, C = np.array([[-0.5, 0.25], [0, -0.8]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])


def instance(classname, **fields):
    record = np.empty((1, 1), [(name, object) for name in fields])
    for name, value in fields.items():
        record[name][0, 0] = value
    return MatlabObject(record, classname)


def ss(a=A, b=B, c=C, d=0.0, Ts=0.1, unit="", **delays):
    """With the fields that MATLAB stores."""
    delay = {"Input": 0.0, "Output": 0.0, "Internal": np.zeros((0, 1))} | delays
    data = {"a": a, "b": b, "c": c, "d": d, "Ts": Ts, "Delay": delay}
    return saved(sys=instance("ss", Data_=data, TimeUnit_=unit))


def saved(**variables):
    savemat("plant.mat", variables)
    return "plant.mat"


def written(result):
    return tomllib.loads(result.model.read_text(encoding="utf-8"))["plant"]


@pytest.mark.parametrize("count", [1, 3])
def test_internal_delays_of_zero_are_closed(count):
    rng = np.random.default_rng(count)
    b, c, d = (rng.normal(size=s) for s in [(2, 2 + count), (1 + count, 2), (1 + count, 2 + count)])
    result = import_plant(ss(A, b, c, d, Internal=np.zeros((count, 1))))
    assert (written(result)["inputs"], written(result)["outputs"]) == (["u1", "u2"], ["y1"])
    for z in (2.0, 1j, -3 + 1j):
        H = c @ np.linalg.solve(z * np.eye(2) - A, b) + d
        wanted = H[:1, :2] + H[:1, 2:] @ np.linalg.solve(np.eye(count) - H[1:, 2:], H[1:, :2])
        found = result.C @ np.linalg.solve(z * np.eye(2) - result.A, result.B) + result.D
        assert found == pytest.approx(wanted)


def test_matrices_saved_one_by_one_are_closed_already():
    result = import_plant(saved(A=A, B=np.eye(2), C=np.eye(2), InternalDelay=0.0), dt=1)
    assert np.array_equal(result.A, A) and result.B.shape == (2, 2)


@pytest.mark.parametrize("gain", [1.0, 1 - 1e-15])
def test_a_singular_algebraic_loop_is_refused(gain):
    with pytest.raises(InputError, match="algebraic loop"):
        import_plant(ss(A, np.eye(2), np.eye(2), np.diag([0, gain]), Internal=0.0))


def test_an_internal_delay_is_refused():
    with pytest.raises(InputError, match=r"sys\.InternalDelay: found a time delay"):
        import_plant(ss(A, np.ones((2, 4)), np.ones((4, 2)), Internal=np.array([0, 2.0])))


def test_a_discrete_objects_delays_count_steps():
    plant = written(import_plant(ss(A, np.eye(2), C, Input=np.array([[0], [3.0]]), Output=7.0)))
    assert (plant["delay"], plant["output_delay"]) == ([0, 0.3], [0.7])


def test_a_fraction_of_an_outputs_delay_moves_to_the_inputs():
    file = ss(A, B, np.eye(2), Ts=0.0, unit="minutes", Input=0.1, Output=np.array([0.25, 1.25]))
    result = import_plant(file, dt=0.5)
    assert (result.delay, result.output_delay) == ([21], [0, 60])
    assert "moved to the inputs" in " ".join(result.assumed)
    with pytest.raises(InputError, match="differ by a fraction of a step"):
        import_plant(file, dt=0.3)


@pytest.mark.parametrize("name", ["ioDelay", "input_delay", "dead_time"])
def test_a_delay_beside_matrices(name):
    file = saved(A=A, B=B, C=C, **{name: 2})
    assert import_plant(file, dt=0.5).delay == [2]
    with pytest.raises(InputError, match="may count steps or time"):
        import_plant(file, dt=0.5, time="discrete")
    for unit, delay in (("steps", 1), ("time", 2)):
        assert import_plant(file, dt=0.5, time="discrete", delay_unit=unit).delay == [delay]
    with pytest.raises(InputError, match="not a whole number of steps"):
        import_plant(file, dt=0.3, time="discrete", delay_unit="time")


def cells(rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(array.shape):
        array[i, j] = np.array(rows[i][j])
    return array


def lti(kind, Ts=0.0, unit="", delay=None, **data):
    fields = data | {"Ts": Ts, "Delay": {"Input": 0.0, "Output": 0.0} | (delay or {})}
    return instance(kind, Data_=fields, TimeUnit_=unit)


def tf(num, den, **others):
    return lti("tf", num=cells([[num]]), den=cells([[den]]), **others)


def completed(result):
    text = result.model.read_text(encoding="utf-8")
    text = text.replace("[noise]", "[noise]\ninput = 1\nsensor = 1")
    return parse_model(text.replace("[detector]", '[detector]\nkind = "none"'))


def gain_at(model, z):
    A, B, C, D = (np.array(each, float) for each in model.compensator[:4])
    return (C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D).item()


HEATER = tf([0, 0.7], [147, 1], delay={"IO": 17.0})
Z = 0.6 + 0.9j


@pytest.mark.parametrize(
    ("plant", "controller"),
    [
        (HEATER, lti("pidstd", Kp=4.0, Ti=120.0, Td=0.0, N=np.inf)),
        (
            lti("zpk", z=cells([[[]]]), p=cells([[[-1 / 147]]]), k=0.7 / 147, delay={"Input": 17}),
            lti("pid", unit="minutes", Kp=4.0, Ki=2.0, Kd=0.0, Tf=0.0),
        ),
    ],
)
def test_the_heater_from_objects(plant, controller):
    result = import_plant(saved(G=plant, C=controller), dt=5)
    model, wanted = completed(result), load_model("heater")
    assert pytest.approx(wanted.A) == model.A and pytest.approx(wanted.B) == model.B
    assert gain_at(model, Z) == pytest.approx(gain_at(wanted, Z))
    assert result.as_dict()["controller"] == "C" and "forward Euler" in " ".join(result.assumed)


def test_a_transfer_matrix_in_minutes():
    num, den = [[[1], [2], [3]], [[4], [5], [6, 1]]], [[[2, 1]] * 3, [[1, 3, 1]] * 3]
    delay = {"IO": np.array([[1, 0, 0], [0, 2, 0.0]]), "Output": np.array([[0.5], [0]])}
    file = saved(G=lti("tf", unit="minutes", num=cells(num), den=cells(den), delay=delay))
    plant = written(import_plant(file, dt=1))
    assert plant["delay"] == [[90, 30, 30], [0, 120, 0]]
    for i, j in np.ndindex(2, 3):
        found = np.polyval(plant["num"][i][j], Z / 60) / np.polyval(plant["den"][i][j], Z / 60)
        assert found == pytest.approx(np.polyval(num[i][j], Z) / np.polyval(den[i][j], Z))


@pytest.mark.parametrize("formulas", ["FF", "BB", "TT", "BF"])
@pytest.mark.parametrize("Tf", [4.0, 9.0])
def test_a_discrete_pid_keeps_its_transfer_function(formulas, Tf):
    gains = {"Kp": 2.0, "Ki": 0.01, "Kd": 3.0, "Tf": Tf}
    pid = lti("pid", Ts=5.0, IFormula=formulas[0], DFormula=formulas[1], **gains)
    sums = {"F": 5 / (Z - 1), "B": 5 * Z / (Z - 1), "T": 2.5 * (Z + 1) / (Z - 1)}
    wanted = 2 + 0.01 * sums[formulas[0]] + 3 / (Tf + sums[formulas[1]])
    assert gain_at(completed(import_plant(saved(G=HEATER, C=pid))), Z) == pytest.approx(wanted)


@pytest.mark.parametrize(
    "controller", [tf([480, 4], [120, 0]), lti("ss", a=0.0, b=1.0, c=1 / 30, d=4.0)]
)
def test_a_continuous_controller_is_discretised_by_tustin(controller):
    result = import_plant(saved(G=HEATER, C=controller), dt=5, controller="C")
    assert gain_at(completed(result), Z) == pytest.approx(4 + 2.5 * (Z + 1) / (Z - 1) / 30)
    assert "C is discretised by Tustin's method" in result.assumed


def test_nothing_about_a_controller_is_guessed():
    file = saved(G=HEATER, C=tf([-480, -4], [120, 0]), slow=tf([1], [1, 0], Ts=7.0))
    for options, message in (
        ({"dt": 5}, "name it with --controller"),
        ({"dt": 5, "variable": "G", "controller": "C"}, "stable with --feedback positive"),
        ({"variable": "G", "controller": "C"}, "needs a sample time"),
        ({"dt": 5, "variable": "G", "controller": "slow"}, "one sample time"),
        ({"controller": "K"}, "K is no system"),
    ):
        with pytest.raises(InputError, match=message):
            import_plant(file, **options)
    result = import_plant(file, dt=5, variable="G", controller="C", feedback="positive")
    assert gain_at(completed(result), -1) == pytest.approx(4)
    assert "slow no part of the loop" in " ".join(result.assumed)


def test_loose_coefficients():
    np.savez("plant.npz", num=[2], den=[3, 1], delay=0.4)
    assert written(import_plant("plant.npz", dt=1))["den"] == [3, 1]
    with pytest.raises(InputError, match="improper"):
        import_plant(saved(num=[1, 2, 3], den=[3, 1]), dt=1)


def test_octaves_tf():
    num, den = (instance("tfpoly", poly=np.array([each])) for each in ([2.0], [3.0, 1]))
    cell = np.empty((2, 1, 1), object)
    cell[0, 0, 0], cell[1, 0, 0] = num, den
    system = instance("tf", num=cell[0], den=cell[1], lti=instance("lti", tsam=0.0))
    assert import_plant(saved(G=system)).den == [[[3, 1]]]


UNITS = {
    "nanoseconds": 1e-9,
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": 86400,
    "weeks": 604800,
    "months": 2629800,
    "years": 31557600,
}


@pytest.mark.parametrize(("unit", "seconds"), UNITS.items())
def test_time_is_written_in_seconds(unit, seconds):
    plant = written(import_plant(ss(Ts=2.0, unit=unit)))
    assert (plant["dt"], plant["A"]) == (2 * seconds, A.tolist())
    assert import_plant("plant.mat", dt=2).dt == import_plant("plant.mat", dt=2 * seconds).dt

    result = import_plant(ss(Ts=0.0, unit=unit), dt=0.5)
    assert result.dt == seconds / 2
    assert expm(result.A * result.dt) == pytest.approx(expm(A * 0.5))
    assert result.B * seconds == pytest.approx(B)
    assert np.array_equal(import_plant("plant.mat").A, result.A)


def test_a_unit_beside_matrices():
    assert import_plant(saved(Ad=A, Bd=B, C=C, Ts=0.1, time_unit="min")).dt == 6
    with pytest.raises(InputError, match="'fortnights', which is no unit of time"):
        import_plant(saved(Ad=A, Bd=B, C=C, Ts=0.1, TimeUnit="fortnights"))


def test_an_unspecified_sample_time_is_no_number():
    result = import_plant(ss(Ts=-1.0, unit="hours"))
    assert (result.time, result.dt) == ("discrete", None) and "dt" not in written(result)
    assert "the file gives none" in " ".join(result.assumed)
    assert import_plant("plant.mat", dt=2).dt == 7200


def test_two_sample_times_are_a_doubt():
    file = saved(A=A, B=B, C=C, Ts=0.1, dt=0.001)
    with pytest.raises(InputError, match=r"may be Ts = 0\.1 or dt = 0\.001"):
        import_plant(file, time="continuous")
    assert import_plant(file, dt=0.001).dt == 0.001


def from_octave(variables, compressed):
    """A file in which each array that holds the text x1, x2 is said to be 4 bytes longer."""
    parts = [b"MATLAB 5.0 MAT-file, written by Octave 7.3.0".ljust(124) + b"\0\1IM"]
    for name, value in variables.items():
        savemat(file := io.BytesIO(), {name: value})
        data = bytearray(file.getvalue()[128:])
        for at in range(0, len(data), 8):
            kind, size = struct.unpack_from("<II", data, at)
            if kind == 14 and b"xx12" in data[at : at + 8 + size]:
                struct.pack_into("<I", data, at + 4, size + 4)
        packed = zlib.compress(data)
        parts.append(struct.pack("<II", 15, len(packed)) + packed if compressed else data)
    return b"".join(parts)


@pytest.mark.parametrize("compressed", [True, False])
def test_octave_overstates_sizes(here, compressed):
    names = np.array(["x1", "x2"])
    variables = {"states": names, "notes": {"names": names, "gain": 7.0}, "A": A, "B": B, "C": C}
    (file := here / "plant.mat").write_bytes(data := from_octave(variables, compressed))
    assert matlab.read_variables(file)["notes"] == {"names": ["x1", "x2"], "gain": 7}
    plant = written(import_plant(file, time="discrete"))
    assert (plant["states"], plant["C"]) == (["x1", "x2"], C.tolist())
    for damaged in (data[:-5], data.replace(b"Octave", b"MATLAB")):
        file.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            matlab.read_variables(file)


@pytest.mark.parametrize(
    ("tsam", "time", "dt"),
    [(0.25, "discrete", 0.25), (0, "continuous", None), (-1, "discrete", None)],
)
def test_octaves_ss(here, tsam, time, dt):
    lti = instance("lti", tsam=float(tsam), inname=np.array(["flow"], object))
    system = instance("ss", a=A, b=B, c=C, d=0.0, stname=np.array(["x1", "x2"]), lti=lti)
    (here / "plant.mat").write_bytes(from_octave({"sys": system}, True))
    result = import_plant("plant.mat")
    assert (result.time, result.dt, written(result)["inputs"]) == (time, dt, ["flow"])
