import json
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook
from scipy.io import savemat

from stealthbound.models import InputError, binary, load_model
from stealthbound.models.logs import open_log
from stealthbound.models.logs.decoding import MAX_LINE
from stealthbound.report.monitoring import monitored
from stealthbound.verify import monitor

TTC = load_model("ttc")
VALUES = np.array([[0, 0.25, -1.5], [0.1, -0.5, 2], [0.2, 1.125, 0.75], [0.3, 0, -3.25]])
HEADER = "time,position,accel\n"
BODY = "".join(",".join(map(str, row)) + "\n" for row in VALUES.tolist())
CLEAN = HEADER + BODY
NUMBERED = {"columns": ["time=1", "position=2", "accel=3"]}
MOMENTS = [datetime(2024, 3, 13, 23, 59, 59, 800_000) + timedelta(seconds=t) for t in VALUES[:, 0]]


def read(path, content=None, **options):
    if content is not None:
        path = path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with open_log(path, TTC, **options) as log:
        table = np.vstack([np.column_stack([each.time, each.y, each.u]) for each in log])
    return table - [table[0, 0], 0, 0]


def timed(times, header=HEADER):
    return header + "".join(f"{t},{y},{u}\n" for t, (_, y, u) in zip(times, VALUES))


def workbook(path, **sheets):
    book = Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "# Time (s)  position [m]  accel\n" + BODY.replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": "".join(
        ",".join(f'"{cell.replace(".", ",")}"' for cell in line.split(",")) + "\n"
        for line in CLEAN.splitlines()
    ),
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "cr": CLEAN.replace("\n", "\r"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("Time,POSITION (\xb5m), Accel [m/s\xb2]\n" + BODY).encode("cp1252"),
    "title": 'Rig 3; "hot" run\nTime,12:00\n# gain, 4\n\n' + CLEAN,
    "units": HEADER + "s,m,m/s^2\n" + BODY,
    "blank rows": CLEAN.replace("\n", "\n,,\n\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "minus": CLEAN.replace("-", "\u2212"),
    "simulated": "time,y_position,u_accel,x_D\n" + BODY.replace("\n", ",1\n") + "0.4,,,1\n",
    "iso": timed(each.isoformat() + "+01:00" for each in MOMENTS),
    "clock": timed(each.time() for each in MOMENTS),
    "month first": timed(each.strftime("%m/%d/%Y %I:%M:%S.%f %p") for each in MOMENTS),
    "date apart": timed((f"{m:%d.%m.%Y},{m.time()}" for m in MOMENTS), "Date," + HEADER),
    "month names": timed(each.strftime("%d-%b-%Y %H:%M:%S.%f") for each in MOMENTS),
    "serial": timed(45000 + VALUES[:, 0] / 86400),
    "milliseconds": timed(VALUES[:, 0] * 1000, "t (ms),position,accel\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(form, tmp_path):
    assert read(tmp_path, FORMS[form]) == pytest.approx(VALUES, abs=1e-5)


@pytest.mark.parametrize("header", ["", "A title\n", "a,b,c\n"])
def test_columns_by_number(header, tmp_path):
    assert read(tmp_path, header + BODY, **NUMBERED) == pytest.approx(VALUES)


def test_one_column_with_decimal_commas(tmp_path):
    (path := tmp_path / "log.csv").write_text("position\n0,5\n-1,25\n2,5\n")
    with open_log(path, TTC) as log:
        assert next(iter(log)).y.ravel().tolist() == [0.5, -1.25, 2.5]


def test_a_spreadsheets_error_is_a_lost_value_and_no_comment(tmp_path):
    table = read(tmp_path, "position,time,accel\n1,0,1\n#REF!,1,1\n# a remark\n3,2,1\n")
    assert table[:, 1] == pytest.approx([1, np.nan, 3], nan_ok=True)


def test_a_workbook(tmp_path):
    rows = [["Rig 3"], [], HEADER.split(","), *([t, *row[1:]] for t, row in zip(MOMENTS, VALUES))]
    path = workbook(tmp_path / "one.xlsx", notes=[["made on", 3]], data=rows)
    assert read(path) == pytest.approx(VALUES, abs=1e-5)
    path = workbook(tmp_path / "two.xlsx", a=rows[:-1], b=rows)
    with pytest.raises(InputError, match=r"'a', 'b'.*--sheet"):
        read(path)
    assert read(path, sheet="b") == pytest.approx(VALUES, abs=1e-5)


def test_matlab_files(tmp_path):
    path, (t, y, u) = tmp_path / "log.mat", VALUES.T
    savemat(path, {"t": t, "run": {"Position": y, "accel": u[:, None]}, "gain": 3})
    assert read(path) == pytest.approx(VALUES)
    savemat(path, {"data": VALUES.T})
    assert read(path, columns={"time": 1, "position": "data:2", "accel": 3}) == pytest.approx(
        VALUES
    )
    savemat(path, {"t": t, "position": y, "accel": u[1:]})
    with pytest.raises(InputError, match="accel has 3"):
        read(path)


GROUPED = "time;position;accel\n0;1.234;1\n1;2.345;1\n"
TWO_DAYS = timed(["01/02/2024 23:59:59"] * 2 + ["02/02/2024 00:00:00"] * 2)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (BODY, {}, "3 columns and no header.*--column position=NUMBER"),
        (CLEAN.replace("position", "pos"), {}, "no column for position.*2 'pos'"),
        (CLEAN.replace("accel", "position"), {}, "columns 2 and 3"),
        (CLEAN, {"columns": ["positon=2"]}, "Did you mean 'position'"),
        (CLEAN, {"columns": ["position=4"]}, "1 to 3"),
        (CLEAN, {"columns": ["position=3"]}, "both position and accel"),
        (CLEAN.replace("-0.5", "1_0"), {}, "line 3, position: found '1_0'"),
        (BODY.replace("0.25", "oops", 1), NUMBERED, "line 1, position: found 'oops'"),
        (CLEAN.replace(".", ","), {}, "line 2: found 6 values for 3 columns"),
        (CLEAN.replace(",", ";").replace("-0.5", "-0,5"), {}, "line 3.*one decimal mark"),
        (CLEAN.replace("-0.5", '"-0.5'), {}, "line 3.*never closed"),
        (CLEAN + "Total,1,2\n", {}, "line 6.*summary"),
        (GROUPED, {}, "line 2, position: found '1.234'.*--decimal"),
        (TWO_DAYS, {}, "line 4.*--dates"),
        (HEADER, {}, "no row of numbers"),
        (b"", {}, "empty"),
        pytest.param(CLEAN + "1" * 2 * MAX_LINE, {}, "line 6 is longer", id="long line"),
    ],
)
def test_refusals_name_the_cause(content, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, **options)


def test_flags_settle_what_is_in_doubt(tmp_path):
    assert read(tmp_path, GROUPED, decimal="point")[0, 1] == 1.234
    assert read(tmp_path, GROUPED, decimal="comma")[0, 1] == 1234
    assert read(tmp_path, TWO_DAYS, dates="dmy")[-1, 0] == 1


def test_a_workbook_that_unpacks_too_far(tmp_path, monkeypatch):
    monkeypatch.setattr(binary, "MAX_UNPACKED", 2**20)
    path = workbook(tmp_path / "log.xlsx", data=[["position"], [1]])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(2**21))
    with pytest.raises(InputError, match="unpacks to more than 1 MB"):
        read(path)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    workbook(folder / "log.xlsx", data=[HEADER.split(","), *VALUES.tolist()])
    savemat(folder / "log.mat", {"t": VALUES[:, 0], "position": VALUES[:, 1]})
    texts = [each if isinstance(each, bytes) else each.encode() for each in FORMS.values()]
    files = [each.read_bytes() for each in sorted(folder.iterdir())]
    return folder / "mutant", [(HEADER + BODY * 20).encode(), *files, *texts]


PIECES = [b"", *(each.encode() for each in ',;"\n\t #:-.'), b"1e99", b"1e999", b"nan", b"9" * 400]
EDITS = st.tuples(
    st.integers(0, 5000), st.integers(0, 12), st.sampled_from(PIECES) | st.binary(max_size=3)
)


@settings(max_examples=200)
@given(st.integers(0, len(FORMS) + 2), st.lists(EDITS, min_size=1, max_size=4), st.booleans())
def test_a_damaged_log_gives_a_result_or_a_message(originals, which, edits, numbered):
    path, contents = originals
    data = bytearray(contents[which])
    for at, length, piece in edits:
        at %= len(data) + 1
        data[at : at + length] = piece
    path.write_bytes(data)
    try:
        result = monitor(TTC, path, **(NUMBERED if numbered else {}))
    except InputError:
        return
    json.dumps(result.as_dict(), allow_nan=False)
    assert list(monitored(result))
