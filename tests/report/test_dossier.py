"""The dossier, as an assessor gets it: moved elsewhere, and checked with Python alone."""

import hashlib
import html
import io
import json
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from datetime import UTC, datetime
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from browser import chromium
from planted import planted_run
from running import run, run_json

from stealthbound import verify
from stealthbound.models import InputError, catalogue, load_model, model_from_dict, with_detector
from stealthbound.models.detectors.episodes import episodes
from stealthbound.models.runs import save_run
from stealthbound.proofs import load_proof
from stealthbound.proofs.wording import fingerprint
from stealthbound.report import block_diagram, enclosures, write_report
from stealthbound.report.checkers import Opinion, packed_checker
from stealthbound.report.datasheet import described
from stealthbound.report.false_alarms import duration, false_alarms
from stealthbound.report.folder import Folder
from stealthbound.report.html import Contents, Page, document
from stealthbound.report.relative import without_paths
from stealthbound.report.subject import Subject, loop_of
from stealthbound.report.summary import Statement
from tests.support.industrial import RANGES, basin, oven

FIXTURES = Path(__file__).parent.parent / "release" / "fixtures"
RECORDED = json.loads((FIXTURES / "results.json").read_text(encoding="utf-8"))["proofs"]
QUICK = {"horizon": 2, "noise": "none"}


def bare(*words, folder):
    """With neither stealthbound nor numpy to import."""
    command = [sys.executable, "-I", "-S", *map(str, words)]
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8", timeout=300)


def words_of(page):
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", page.partition("<body>")[2])).split())


@pytest.fixture
def assess(tmp_path, monkeypatch):
    """Copy just the report's own files elsewhere, and do what its page says. Gives the page."""

    def assess(report):
        page, moved = report.path.read_text("utf-8"), tmp_path / "assessor" / report.path.stem
        assert str(tmp_path) not in page and str(FIXTURES) not in page
        for name in report.files:
            (moved / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(report.folder / name, moved / name)
        sums = re.search(r"sha256sum -c (\S+?)<", page)[1]
        listed = dict(x.split("  ")[::-1] for x in (moved / sums).read_text("utf-8").splitlines())
        assert {*listed, sums} == set(report.files)
        for name, digest in listed.items():
            assert hashlib.sha256((moved / name).read_bytes()).hexdigest() == digest
            assert digest in page or name == report.path.name
        commands = list(map(html.unescape, re.findall('<pre class="command">(.*?)</pre>', page)))
        assert commands == list(report.folder_commands)
        with monkeypatch.context() as inside:
            inside.chdir(moved)
            for program, *words in map(shlex.split, commands):
                if program == "python3":
                    assert bare(*words, folder=moved).stdout.startswith("VALID")
                else:
                    assert run(*words).exit_code == 0
        return page

    return assess


def page_of(model):
    """What a page says of the loop, with no search and no plot."""
    page = Page(model.name, Statement("RUN", ""))
    page = described(page, None, None, Subject(model, {}), "big-model.toml")
    return document(page, Contents([], [], "", False, []), "")


def drawn(page):
    return ElementTree.fromstring(re.search(r'<svg class="diagram".*</svg>', page, re.DOTALL)[0])


@pytest.mark.usefixtures("no_layout", "few_false_alarms")
def test_the_folder_has_the_loop_that_was_proved_and_checks_anywhere(here, assess):
    text = re.sub(r"(?m)^C = .*$", 'C = "C.csv"', catalogue("ttc").text)
    Path("C.csv").write_text("1,0\n")
    Path("mine.toml").write_text(text, encoding="utf-8")
    before = f"{datetime.now(UTC):%Y-%m-%d}"
    report = write_report(here / "mine.toml", out=here / "out", far=0.01, **QUICK)
    Path("C.csv").unlink()
    words = words_of(assess(report))
    assert load_model("out/ttc-model.toml").false_alarm_rate == pytest.approx(0.01)
    assert load_model("out/ttc-original.toml").detector.threshold == 12
    assert report.fingerprint == fingerprint(load_proof("out/ttc-certificate.json").loop)
    assert verify.export("out/ttc-model.toml").fingerprints["none"] == report.fingerprint
    assert verify.export("out/ttc-model.toml").fingerprint in words
    assert before in words or f"{datetime.now(UTC):%Y-%m-%d}" in words
    assert "Assumed honest: accel." in words and "one step in every 10 s" in words
    assert "python3 -I second_checker.py ttc-certificate.json" in report.folder_commands


@pytest.mark.usefixtures("no_layout", "few_false_alarms")
def test_ranges_are_read_by_the_main_checker_alone_and_the_page_says_so(here, assess):
    report = write_report(verify.certify(oven(parameters=RANGES), **QUICK))
    words = words_of(assess(report))
    assert [each.split()[2] for each in report.folder_commands] == [
        "checker.pyz",
        "oven-safe.json",
    ]
    assert "second checker does not read this proof: it has a family" in words
    assert "gain 0.7 0.6 0.8" in words and "Dead time: 7 s" in words and "T power 2 30" in words


def test_a_factor_is_not_applied_twice(here):
    subject = Subject(oven(parameters=RANGES), {"margin": 2})
    enclosed = enclosures.Enclosures(Folder(here), "oven")
    enclosed.add_model(subject)
    assert enclosed.against == "oven-original.toml"
    assert load_model(enclosed.against).family == subject.given.family != subject.proved.family


def test_reports_share_a_folder_and_overwrite_nothing(here):
    def write(text):
        folder = Folder(here)
        names = folder.add("a.json", text, ""), folder.add_folder("run", {"w": text}, "")
        page, sums = folder.seal("a.html", f"{names} {folder.sums_mark}")
        assert page.read_text() == f"{names} {sums.name}"
        assert [(here / name).read_bytes() for name in folder.entries] == [text, text]
        return page.name, sums.name, *names

    Path("SHA256SUMS").write_text("mine")
    first = write(b"1")
    assert first == ("a.html", "SHA256SUMS-2", "a.json", "run")
    assert write(b"2") == ("a-2.html", "SHA256SUMS-3", "a-2.json", "run-2")
    assert write(b"1") == first and Path("SHA256SUMS").read_text() == "mine"


def test_the_packed_checker_is_plain_source_and_rejects_a_false_proof(here):
    archive = zipfile.ZipFile(io.BytesIO(packed_checker()))
    assert {(x.filename[-3:], x.date_time[0], x.compress_type) for x in archive.infolist()} == {
        (".py", 1980, zipfile.ZIP_STORED)
    }
    Path("c.pyz").write_bytes(packed_checker())
    text = (FIXTURES / "proofs/safe-gaussian.json").read_text("utf-8")
    Path("false.json").write_text(re.sub(r'"horizon": \d+', '"horizon": 500', text), "utf-8")
    Path("cut.json").write_text(text[:99], "utf-8")
    for words, code in (["false.json"], 1), (["cut.json"], 2), (["none"], 2), ([], 2):
        done = bare("c.pyz", *words, folder=here)
        assert done.returncode == code and "Traceback" not in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("path", RECORDED)
def test_every_kind_of_proof_file(path, here, assess, monkeypatch):
    monkeypatch.chdir(FIXTURES)
    model, *flags = RECORDED[path]["model"]
    networks = {key[2:].replace("-", "_"): value for key, value in zip(flags[::2], flags[1::2])}
    report = write_report(FIXTURES / path, model=model, out=here / "out", **networks)
    assess(report)
    assert all(flag in report.folder_commands[-1] for flag in ("--model", *flags[::2]))


@pytest.mark.usefixtures("no_layout", "few_false_alarms")
def test_a_proof_alone_shows_what_it_states(here, assess):
    report = write_report(FIXTURES / "proofs/attack-through-clips.json")
    words = words_of(assess(report))
    assert "No model file is enclosed" in words and "Saturation" in words
    assert "between false alarms is unknown" in words and "ATTACKED" in words


@pytest.mark.slow
@pytest.mark.parametrize("saved", [True, False])
def test_a_run_s_networks_go_with_it(saved, here, assess):
    save_run("mine", planted_run())
    report = write_report(here / "mine" if saved else planted_run(), timeout=120, **QUICK)
    shutil.rmtree("mine")
    assert "simulated in the audit" in assess(report)
    assert report.folder_commands[-1].endswith("--model ttc-run")


def test_what_should_not_be_trusted_is_in_the_banner(here, monkeypatch):
    monkeypatch.setattr(enclosures, "second_opinion", lambda *_: Opinion(1, "too risky"))
    result = verify.certify("ttc", protect=["position"], **QUICK)
    report = write_report(result, model=with_detector(load_model("ttc"), window=2))
    banner = report.path.read_text("utf-8").partition("</header>")[0]
    assert report.headline.startswith("SAFE WITH A WARNING")
    for warning in ("about another loop", "does not accept", "says nothing about an attack"):
        assert warning in banner


def test_all_that_a_model_lacks_is_named_at_once(here):
    with pytest.raises(InputError, match="controller, safe, attack: missing"):
        write_report(oven(controller=None, safe=None, attack=None))
    Path("a.toml").write_text(oven(safe=None).text, encoding="utf-8")
    assert "a.toml: safe: missing" in run_json("report", "a.toml", code=2)["error"]
    assert [each.name for each in here.iterdir()] == ["a.toml"]


@pytest.mark.usefixtures("no_layout", "few_false_alarms")
def test_a_reach_that_fails_does_not_cost_the_verdict(here, monkeypatch):
    monkeypatch.setattr("stealthbound.verify.questions.reach._MOST_ENTRIES", 1)
    Path("unnamed.toml").write_text("# Fitted.\n" + oven(name=None).text, encoding="utf-8")
    report = write_report("unnamed.toml", **QUICK)
    assert report.verdict == "safe" and "verdict's own bounds" in words_of(
        report.path.read_text("utf-8")
    )
    kept = load_model(report.folder / "unnamed-model.toml")
    assert kept.name == "unnamed" and "# Fitted." in kept.text


def test_paths_go_and_names_that_look_like_paths_stay(here):
    (net := here / "my nets" / "a b.onnx").parent.mkdir()
    net.touch()
    said = Statement("SAFE", f"/unit/flow, in {net}.", [("model", "that of ../m.toml, m/s")])
    page = without_paths(Page("m", said), {"../m.toml": "m-model.toml", "m": "m-model.toml"})
    assert page.verdict.sentence == "/unit/flow, in a b.onnx."
    assert page.verdict.facts == [("model", "that of m-model.toml, m/s")]


def test_the_time_between_false_alarms_counts_a_cluster_once():
    single, summed = (with_detector(load_model("ttc"), window=w, far=0.02) for w in (1, 6))
    found = episodes(single.detectors, single.residues, 0.02)
    assert found.steps_apart == pytest.approx(1 / (0.02 * 0.98), rel=0.02)
    q = np.random.default_rng(1).standard_normal(2_000_000) ** 2
    alarms = np.convolve(q, np.ones(6), "valid") >= float(summed.detector.threshold)
    apart = 0.1 * len(alarms) / (alarms[1:] & ~alarms[:-1]).sum()
    data = false_alarms(loop_of(summed), summed)[1]
    assert data["seconds_per_alarming_step"] == pytest.approx(5) and apart > 10
    assert data["seconds_between"] == pytest.approx(apart, rel=0.1)
    rare = with_detector(summed, far=1e-9)
    assert "at least 3.17 years" in false_alarms(loop_of(rare), rare)[0].facts[0][1]
    assert list(map(duration, (0.25, 90, 600, 86400))) == ["0.25 s", "90 s", "10 min", "24 h"]


def test_the_diagram_has_the_loop_s_own_blocks():
    attack, detector = {"pump": [-1, 1], "gauge": [-2, 2]}, {"kind": "chi2", "threshold": 30}
    loop = basin(limits={"pump": [4, 6]}, attack=attack, detector=detector)
    blocks = {
        (lines := [text.text for text in block.iter("text")])[0]: (block.get("class"), lines[1:])
        for block in drawn(page_of(loop)).findall("g[rect]")
    }
    assert blocks["Controller"][1] == ["PI"] and blocks["Saturation"][1] == ["pump: 4 to 6"]
    assert blocks["Sensor channels"] == ("block attacked", ["ATTACKED: gauge", "honest: meter"])
    assert blocks["Actuator channels"][1] == ["then saturated again", "ATTACKED: pump"]
    assert {"Set-points", "Disturbances", "Dead time: up to 1 s", "Observer"} <= blocks.keys()
    quiet = block_diagram.draw(loop_of(loop), {}, None, attacker=False, covered=False)
    assert {box.style for box in quiet.boxes} <= {"plain", "outside"}


def crowded(states, sensors):
    names = [f"</svg><script>{'W' * 30}{'温' * 9}&{i}" for i in range(sensors)]
    return model_from_dict(
        {
            "format": 1,
            "name": 'big"</style>',
            "plant": {"time": "discrete", "outputs": names, "A": 0.5 * np.eye(states)}
            | {"B": np.ones((states, 1)), "C": -0.00001234 * np.eye(sensors, states)},
            "noise": {"process": [0.01] * states, "sensor": [0.01] * sensors},
            "observer": {"L": np.zeros((states, sensors))},
            "detector": {"kind": "bound", "threshold": 9},
            "attack": {name: [-1, 1] for name in names[::2]},
        }
    )


def test_a_large_loop_keeps_the_page_small_and_names_stay_text():
    page = page_of(crowded(40, 20))
    assert len(page) < 40_000 and "<script" not in page and page.count("</style>") == 1
    assert "Too large to print: see big-model.toml" in page
    assert "ATTACKED: + 7 more" in "".join(drawn(page).itertext())
    assert words_of(page).count("sensor ATTACKED") == 10


@pytest.mark.slow
def test_nothing_is_clipped_on_paper(here):
    """The print rules, at the width of the text on A4, which is narrower than on Letter."""
    page = page_of(crowded(9, 9)).replace("@media print", "@media all")
    (here / "frame.html").write_text(
        f'<iframe width=672 height=9000 srcdoc="{html.escape(page)}"></iframe>'
        """<script>onload = () => {
            const all = selector => [...frames[0].document.querySelectorAll(selector)];
            const wide = all("main *").filter(e => e.getBoundingClientRect().right > 672.5);
            const long = all(".block text").filter(
                e => e.getBBox().width > e.parentNode.width.baseVal.value);
            document.body.textContent = [all("td").length > 200, wide.length, long.length];
        }</script>""",
        encoding="utf-8",
    )
    assert "<body>true,0,0</body>" in chromium(here / "frame.html", "--dump-dom")
