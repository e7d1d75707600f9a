import json
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook
from scipy.io import savemat

from stealthbound.models import InputError, load_model
from stealthbound.models.fileio import binary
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
    "code fence": f"```csv\n{CLEAN}```\n",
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
    "date with its midnight": timed(
        (f"{m:%m/%d/%Y} 12:00:00 AM,{m.time()}" for m in MOMENTS), "Date," + HEADER
    ),
    "date where it changes": timed(
        (f"{'' if i % 2 else m.date()},{m.time()}" for i, m in enumerate(MOMENTS)), "Date," + HEADER
    ),
    "dates in two forms": timed([*MOMENTS[:2], *(f"{m:%d.%m.%Y} {m.time()}" for m in MOMENTS[2:])]),
    "minutes and seconds": timed(["59:59.8", "59:59.9", "00:00.0", "00:00.1"]),
    "durations": timed(
        ["0 days 23:59:59.8", "0 days 23:59:59.9", "1 days 00:00:00", '"1 day, 0:00:00.1"']
    ),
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


@pytest.mark.parametrize("decimal", [None, "point", "comma"])
def test_a_numeric_cell_has_no_decimal_mark(tmp_path, decimal):
    rows = [HEADER.split(","), [0, 1.234, 0.5], [0.125, -2.125, 1e-7], [0.25, 1234, None]]
    table = read(workbook(tmp_path / "log.xlsx", data=rows), decimal=decimal)
    assert np.array_equal(table, np.array(rows[1:], float), equal_nan=True)


def test_text_cells_among_numeric_ones(tmp_path):
    rows = [HEADER.split(","), [0, 0.5, "0,25"], [1, "1,125", 1.125]]
    table = read(workbook(tmp_path / "log.xlsx", data=rows))
    assert table.tolist() == [[0, 0.5, 0.25], [1, 1.125, 1.125]]


SPANS = [each - datetime(2024, 3, 13) for each in MOMENTS]
TIME_CELLS = {
    "clock": (["time"], [[m.time()] for m in MOMENTS]),
    "duration": (["time (h)"], [[span] for span in SPANS]),
    "date and clock": (["date", "time"], [[m.date(), m.time()] for m in MOMENTS]),
    "date and text": (["date", "time"], [[m.date(), str(m.time())] for m in MOMENTS]),
    "text and clock": (["date", "time"], [[f"{m:%d.%m.%Y}", m.time()] for m in MOMENTS]),
    "moment twice": (["date", "time"], [[m, m] for m in MOMENTS]),
    "date and duration": (["date", "time"], [[m.date(), m - MOMENTS[0]] for m in MOMENTS]),
}


@pytest.mark.parametrize("form", TIME_CELLS)
def test_a_workbooks_times_cross_midnight(tmp_path, form):
    names, cells = TIME_CELLS[form]
    rows = [[*names, "position", "accel"], *([*t, *row[1:]] for t, row in zip(cells, VALUES))]
    assert read(workbook(tmp_path / "log.xlsx", data=rows)) == pytest.approx(VALUES, abs=1e-5)


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("epoch", [datetime(1899, 12, 30), datetime(1904, 1, 1)])
def test_a_clock_cell_that_counts_on_past_one_day(tmp_path, epoch, dated):
    book = Workbook()
    book.epoch, sheet = epoch, book.active
    sheet.append([*HEADER.split(","), "date" if dated else "day"])
    for span, moment, (_, y, u) in zip(SPANS, MOMENTS, VALUES):
        sheet.append([span / timedelta(days=1), y, u, moment.date()])
        sheet.cell(sheet.max_row, 1).number_format = "h:mm:ss.0"
    book.save(tmp_path / "log.xlsx")
    assert read(tmp_path / "log.xlsx") == pytest.approx(VALUES, abs=1e-5)


@pytest.mark.parametrize(
    ("dates", "stamps"),
    [
        ("dmy", ["31/03/21 22", "31/03/21 23", "01/04/21 00", "01/04/21 01"]),
        ("ymd", ["21/03/31 10 PM", "21/03/31 11 PM", "21/04/01 12 AM", "21/04/01 1 AM"]),
    ],
)
def test_a_date_and_an_hour(tmp_path, dates, stamps):
    assert read(tmp_path, timed(stamps), dates=dates)[:, 0].tolist() == [0, 3600, 7200, 10800]


def test_a_row_out_of_order_at_midnight_adds_no_day(tmp_path):
    stamps = ["23:59:58", "00:00:00", "23:59:59", "00:00:01"]
    assert read(tmp_path, timed(stamps))[:, 0].tolist() == [0, 2, 1, 3]


def test_a_date_with_no_time_is_not_midnight(tmp_path):
    stamps = ["2024-03-13,14:00:00", "2024-03-13,", "2024-03-13,14:00:02"]
    times = read(tmp_path, timed(stamps, "Date," + HEADER))[:, 0]
    assert times == pytest.approx([0, np.nan, 2], nan_ok=True)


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
        (BODY, {"columns": ["accel=3"]}, "3 columns and no header.*--column position=NUMBER"),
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
