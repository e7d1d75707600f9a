"""Delays, units of time, and the files that Octave writes."""

import io
import struct
import tomllib
import zlib

import numpy as np
import pytest
from scipy.io import savemat
from scipy.io.matlab import MatlabObject
from scipy.linalg import expm

from stealthbound.models import InputError, import_plant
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


@pytest.mark.parametrize("kind", ["Input", "Output", "IO", "Internal"])
def test_an_objects_delay_is_refused(kind):
    delays = {"Internal": np.zeros(2)} | {kind: np.array([0, 2.0])}
    with pytest.raises(InputError, match=f"sys.{kind}Delay: found a time delay"):
        import_plant(ss(A, np.ones((2, 4)), np.ones((4, 2)), **delays))


@pytest.mark.parametrize(
    "delay", [{"ioDelay": 1}, {"input_delay": 0.2}, {"dead_time": 3}, {"Delay": {"Output": 1}}]
)
def test_a_delay_beside_matrices_is_refused(delay):
    with pytest.raises(InputError, match="found a time delay"):
        import_plant(saved(A=A, B=B, C=C, **delay), dt=1)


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
