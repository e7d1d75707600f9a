"""The HTML page, --plot, and results in a notebook."""

import html
import json
import re
import shlex
import subprocess
import sys
from base64 import b64decode
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from browser import chromium
from planted import planted_run
from running import run, run_json

from stealthbound import verify
from stealthbound.models.runs import save_run
from stealthbound.report import plot, write_report
from stealthbound.report.tube_plots import proof_tube

NAMES = ["$x$", "_x", "=cmd()", "a|b)"]
TANK = """
format = 1
name = "<script>[red]"
horizon = 6
[plant]
time = "discrete"
states = ["$x$", "_x"]
inputs = ["=cmd()"]
outputs = ["a|b)"]
A = [[0.9, 0.2], [0, 0.7]]
B = [[0.1], [1]]
C = [[1, 0]]
[noise]
process = [[0.001, 0], [0, 0.002]]
sensor = [[0.01]]
[controller]
K = [[0.3, 0.2]]
[detector]
kind = "chi2"
threshold = 6
[attack]
"a|b)" = [-inf, inf]
"=cmd()" = [-1, 1]
[operating_point]
"$x$" = 50
[units]
"$x$" = "cm"
[safe]
"$x$" = [48.5, 51]
"_x" = [-9, 9]
"""


@pytest.fixture
def tank(here):
    (path := Path("it's a tank.toml")).write_text(TANK, encoding="utf-8")
    return path


def drawn_words(page):
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
    return "\n".join("".join(ElementTree.fromstring(b64decode(x)).itertext()) for x in images)


def titles(page):
    """Those of the evidence, which stands between the loop's summary and its details."""
    found = re.findall(r"<h2>(.*?)</h2>", page)
    return found[found.index("Channels") + 1 : found.index("The plant")]


def lines(axes, label):
    return [np.array(each.get_ydata()) for each in axes.lines if each.get_label() == label]


def recheck(commands):
    for command in commands:
        assert run(*shlex.split(command)[1:]).exit_code == 0
    return len(commands)


def test_a_model_s_page_keeps_names_as_text_and_works_in_a_browser(tank, here):
    data = run_json("report", tank, "--out=-a b")
    page = Path(data["report"]).read_text(encoding="utf-8")
    assert data["verdict"] == "unsafe" and recheck(data["check"]) == 2
    assert titles(page) == ["The attack", "Reach against the limits", "False alarms against reach"]
    assert "<script" not in page and not re.search(r'https?:|href|url\(|src="(?!data:)', page)
    assert all(name in drawn_words(page) for name in [*NAMES, "<script>[red]", "$x$ [cm]"])
    # The page runs no scripts, so a frame around it does the measuring.
    frames = (f'<iframe width={w} srcdoc="{html.escape(page)}"></iframe>' for w in (340, 1200))
    (here / "frames.html").write_text(
        "".join(frames)
        + """<script>onload = () => document.body.textContent = JSON.stringify(
            [...document.querySelectorAll("iframe")].map(({contentDocument: d}) => [
                d.documentElement.scrollWidth <= d.documentElement.clientWidth,
                [...d.images].filter(image => image.naturalWidth > 0).length,
                d.scripts.length,
                d.querySelector("h1").textContent]))</script>""",
        encoding="utf-8",
    )
    seen = re.search(r"<body>(.*)</body>", chromium(here / "frames.html", "--dump-dom"), re.DOTALL)
    assert json.loads(html.unescape(seen[1])) == [[True, 3, 0, "<script>[red]"]] * 2


def test_plots_are_in_physical_units(tank):
    found = verify.certify(tank, noise="none")
    axes = plot(found).axes[0]
    assert lines(axes, "true state")[0][[0, -1]] == pytest.approx([50, found.closest.value])
    assert [each[0] for each in lines(axes, "safe limit")] == [48.5, 51]
    reach, safe = verify.reach(tank, horizon=2), verify.certify(tank, horizon=2)
    for figure in (
        plot(reach),
        proof_tube(reach.statement),
        plot(safe),
        proof_tube(safe.statement),
    ):
        low, high = lines(figure.axes[0], "proved bound")
        assert (low[0], high[0]) == (50, 50) and high[2] == pytest.approx(
            reach.upper[2, 0], abs=0.1
        )


def test_a_rejected_proof_is_never_shown_as_its_claim(here):
    proof = verify.certify("ttc", horizon=4, out=here).proof
    assert run_json("report", proof, "--model", "ttc")["verdict"] == "safe"
    assert "no effect on a proof" in run_json("report", proof, "--horizon", 9, code=2)["error"]
    data = json.loads(proof.read_text(encoding="utf-8"))
    proof.write_text(re.sub(r'"horizon": 4\b', '"horizon": 40', json.dumps(data)), encoding="utf-8")
    data = run_json("report", proof)
    page = Path(data["report"]).read_text(encoding="utf-8")
    assert data["verdict"] == "rejected" and data["report"].endswith("ttc-report-2.html")
    assert "REJECTED" in page and not re.search("SAFE|no stealthy attack|<img", page)


@pytest.mark.slow
def test_a_run_s_page(here):
    save_run("run", planted_run())
    report = write_report("run", horizon=3, noise="none", timeout=120)
    page = report.path.read_text(encoding="utf-8")
    assert titles(page) == ["Reach against the limits", "The audit", "Learning curves"]
    assert recheck(report.commands) >= 1


def test_many_states_are_cut_to_those_nearest_a_limit(here):
    figure = plot(verify.certify("platoon", horizon=2, noise="none"))
    assert 1 <= len(figure.axes) <= 6


@pytest.mark.parametrize(
    "command, name, start",
    [
        ("certify --horizon 3", "a.PNG", b"\x89PNG"),
        ("reach --horizon 2", "new/a.pdf", b"%PDF"),
        ("attack --horizon 0", "a.svg", b"<?xml"),
        ("invariant --steps 5 --depth 0.3 --noise none", "a.svg", b"<?xml"),
        ("invariant --steps 1 --depth 0.3 --noise none", "a.svg", b"<?xml"),
        ("simulate --horizon 9 --runs 2", "a.svg", b"<?xml"),
        ("design --horizon 1 --compare", "a.svg", b"<?xml"),
    ],
)
@pytest.mark.slow(every=2)
def test_plot_flag(command, name, start, here):
    result = run(*command.split(), "ttc", "--plot", name, "--json")
    assert Path(json.loads(result.stdout)["plot"]).read_bytes().startswith(start)


def test_a_bad_plot_name_is_refused_before_the_work(here):
    Path("mine.svg").write_text("mine")
    for name, cause in [("a.jpg", ".png"), ("mine.svg", "--force"), ("mine.svg/a.png", "cannot")]:
        assert cause in run_json("certify", "ttc", "--plot", name, code=2)["error"]
    assert [each.name for each in here.iterdir()] == ["mine.svg"]
    run_json("simulate", "ttc", "--horizon", 0, "--plot", "mine.svg", "--force")
    assert "<svg" in Path("mine.svg").read_text(encoding="utf-8")


def test_a_result_in_a_notebook(tank):
    result = verify.attack(tank, noise="none")
    assert repr(result).startswith("<AttackResult UNSAFE") and len(repr(result)) < 150
    assert "&lt;script&gt;" in (cell := result._repr_html_()) and "<script" not in cell
    assert "true state" in drawn_words(cell)


def test_the_command_line_starts_without_the_plotting_libraries():
    code = "import sys, stealthbound.cli; assert not {'matplotlib', 'jinja2'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
