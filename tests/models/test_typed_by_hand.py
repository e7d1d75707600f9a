from fractions import Fraction

import numpy as np
import pytest
from scipy.io import savemat

from stealthbound.models import InputError, load_model, model_from_dict, parse_model, with_detector
from stealthbound.models.runs.identity import text_of

pytestmark = pytest.mark.filterwarnings("error")

PLAIN = load_model("ttc")
TTC, A = PLAIN.text, "[[1, 0.1], [0, 1]]"


def same(model):
    fields = ("typed", "safe", "initial", "sensor_attack", "recovery", "detector", "sensor_bound")
    return all(getattr(model, each) == getattr(PLAIN, each) for each in fields)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (A, '"[1 0.1; 0 1]"'),
        (A, "[1 .1; 0 1.];"),
        (A, '"""[1, ...\n 1E-1 % first\n 0, 1]"""'),
        (A, '"0.1 * [10 0; 1 10]\'"'),
        ("[[0.005], [0.1]]", "[0.005, 0.1]"),
        ("C = [[1, 0]]", 'c = "eye(1, 2)"\nd = 0'),
        ("[[0.0001]]", "1e-4"),
        ("[0.03]", "0.03"),
        ("L = [[1.8721], [9.6532]]", "l = [1.8721, 9.6532]"),
        ("[-inf, inf]", "[-Inf, Inf]"),
        ("[-inf, inf]", '"[\u2212Inf Inf]"'),
        ("[safe]\nD = [-25, 25]", "[SAFE]\nd\u00a0= [\u221225, 25]"),
        ('kind = "chi2"', "Kind = \u201cChi2\u201d"),
        ("{ accel", "{ ACCEL"),
        (TTC, f"```toml\n{TTC}```\n"),
        ('"discrete"', '"\uff44iscrete"'),
        ("\n", "\r"),
        ("\n", "\r\n"),
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_other_ways_to_type_it(old, new):
    assert old in TTC
    model = parse_model(TTC.replace(old, new))
    assert same(model)
    assert parse_model(text_of(with_detector(model, window=2), {})).detector.window == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (A, '"[1 0,1; 0 1]"', "decimal mark"),
        (A, '"[1 1 - 0.9; 0 1]"', "found '-'"),
        (A, '"[1 1/10; 0 1]"', "found '1/10'"),
        (A, '"[1 Inf; 0 1]"', "finite"),
        (A, "[1, 0.1, 0, 1]", "flat list of 4"),
        (A, '"A.csv"', "names a file"),
        ("[[16.0302, 5.6622]]", '"[16,03]"', "found '03'"),
        ("[safe]", "[safe]\nd = [0, 1]", "given twice"),
        ("[[0.00025, 0.005], [0.005, 0.1]]", "[1]", "diagonal of 2"),
    ],
)
def test_what_is_in_doubt_is_refused(old, new, message):
    with pytest.raises(InputError, match=message):
        parse_model(TTC.replace(old, new))


@pytest.mark.parametrize("value", [0.1, [0.1, 0.1], "0.1*eye(2)", "diag([.1 .1])", "[.1; .1]"])
def test_short_covariances(tables, value):
    tables["noise"]["sensor"] = value
    assert model_from_dict(tables).typed["V"] == ((Fraction("0.1"), 0), (0, Fraction("0.1")))


def test_an_exact_name_wins(tables):
    tables["plant"]["states"] = ["v", "V", "heat"]
    tables["safe"] = {"V": [0, 2], "v": [0, 1], "HEAT": [0, 3]}
    assert model_from_dict(tables).safe == ((0, 1), (0, 2), (0, 3))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(tmp_path, caplog, encoding):
    (path := tmp_path / "m.toml").write_bytes(f'{TTC}[units]\nD = "µm"\n'.encode(encoding))
    assert same(model := load_model(path))
    assert model.units == {"D": "µm"}
    assert ("Windows-1252" in caplog.text) == (encoding == "cp1252")


def test_a_wrong_code_page_is_named_as_a_cause(tmp_path):
    (path := tmp_path / "m.toml").write_bytes(TTC.replace('"ttc"', '"表"').encode("cp932"))
    with pytest.raises(InputError, match="read as Windows-1252"):
        load_model(path)


@pytest.mark.parametrize("name", ["a.csv", "de.csv", "a.txt", "a.npy", "a.mat", "a.mat:s.Ad"])
def test_a_matrix_in_a_file(tmp_path, name):
    array = np.asfortranarray([[1, 0.1], [0, 1]])
    (tmp_path / "a.csv").write_text("1,0.1\n0,1\n")
    (tmp_path / "de.csv").write_text("1;0,1\r\n0;1\r\n;\r\n", "utf-16")
    (tmp_path / "a.txt").write_text("# A\n  1.0e+00  1.0e-01\n  0 1\n")
    np.save(tmp_path / "a.npy", array)
    savemat(tmp_path / "a.mat", {"A": array, "s": {"Ad": array}})
    (tmp_path / "m.toml").write_text(TTC.replace(A, f'"{name}"'), encoding="utf-8")
    assert same(model := load_model(tmp_path / "m.toml"))
    assert same(parse_model(model.text))
