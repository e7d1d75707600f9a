"""Sweeps on this machine: their rows, resuming, and workers that fail or lie."""

import csv
import json
import subprocess
import sys
from dataclasses import replace

import pytest
from running import run, run_json

from stealthbound import verify
from stealthbound.models import load_model
from stealthbound.sweep import local, sweep, sweeping
from stealthbound.sweep.tasks import perform

pytestmark = pytest.mark.usefixtures("no_layout")


@pytest.fixture
def worker(monkeypatch):
    """Does the tasks in this process. It may `ask` another question, or `say` another reply."""

    def install(ask=None, say=lambda reply: reply):
        def runner(tasks, workers):
            for key, text in tasks.items():
                task = json.loads(text)
                if ask:
                    ask(task)
                yield key, json.dumps(say(json.loads(perform(json.dumps(task)))))

        monkeypatch.setattr(sweeping, "run_locally", runner)

    install()
    return install


def test_rows_agree_with_certify(here):
    grid = ("--detector", "chi2,cusum", "--window", "1", "--window", "5,5", "--far", "0.05,0.9")
    data = run_json("sweep", "ttc", *grid, "--horizon", 25, "--workers", 2)
    rows = data["rows"]
    assert [(row["window"], row["verdict"]) for row in rows] == [
        *((1, "unsafe"), (1, "safe"), (5, "unsafe"), (5, "safe")),
        *((None, "unsafe"), (None, "impossible")),
    ]
    assert data["tasks"] == 5 and "possible rates" in rows[-1]["reason"]
    alone = verify.certify("ttc", window=1, far=0.05, horizon=25)
    assert rows[0]["first_unsafe_step"] == alone.first_unsafe_step == rows[0]["safe_through"] + 1
    reach = verify.reach("ttc", window=1, far=0.05, horizon=25)
    assert rows[0]["worst_reach"] == pytest.approx((reach.upper / [25, 30]).max(), rel=1e-2)
    assert verify.check(rows[1]["proof"], model="ttc").valid
    written = list(csv.DictReader((here / data["table"]).read_text(encoding="utf-8").splitlines()))
    assert [row["verdict"] for row in written] == [row["verdict"] for row in rows]
    assert (here / data["plot"]).read_bytes().startswith(b"\x89PNG")


def test_channels_models_and_formulas(here, worker):
    (here / "=1+1.toml").write_text(load_model("two-sensor").text, encoding="utf-8")
    result = sweep(["=1+1.toml", "ttc"], attack="y2+y1,y1,y1+y2,none", horizon=3, out="o")
    assert [(row.attack, row.verdict == "impossible") for row in result.rows] == [
        *(("y1+y2", False), ("y1", False), ("none", False)),
        *(("y1+y2", True), ("y1", True), ("none", False)),
    ]
    assert verify.check(result.rows[1].proof).proof.overrides["protect"] == ["y2"]
    assert result.table.read_text(encoding="utf-8").splitlines()[1].startswith("'=1+1.toml,")


@pytest.mark.parametrize(
    "question",
    [{"sigmas": 2.5}, {"noise": "bounded"}, {"authenticate": ["position=2/4"], "noise": "none"}],
)
def test_shared_options_reach_the_proof(here, worker, question):
    (row,) = sweep("ttc", threshold=7.3, horizon=6, **question).rows
    assert (row.verdict, row.proof, row.reason) == ("safe", None, None)
    assert not list(here.iterdir())


@pytest.mark.parametrize(
    "flags",
    [
        ("--detector", "chi2,cussum"),
        ("--window", "5,x"),
        ("--window", "0"),
        ("--far", "5"),
        ("--far", "nan"),
        ("--attack", "positoin"),
        ("--detector", "cusum", "--window", "3"),
        ("--seed", "1", "--preset", "quik"),
        ("--noise", "gauss"),
        ("--engine", "smt"),
        ("--workers", "0"),
        ("--scheduler", "no port"),
        ("tttc",),
    ],
    ids=" ".join,
)
def test_a_typo_is_refused_before_any_work(here, flags):
    assert run("sweep", "ttc", *flags).exit_code == 2
    assert not list(here.iterdir())


def test_resuming(here, worker):
    def stop(*_):
        if list(here.glob("o/sweep-tasks/*.json")):
            raise KeyboardInterrupt

    grid = {"window": [1, 2, 3], "horizon": 5, "out": "o"}
    with pytest.raises(KeyboardInterrupt):
        sweep("ttc", **grid, progress=stop)
    whole = sweep("ttc", **grid)
    assert (whole.resumed, whole.tasks) == (1, 3)
    assert sweep("ttc", **grid, timeout=9) == replace(whole, resumed=3)
    whole.rows[0].proof.write_text(
        whole.rows[1].proof.read_text(encoding="utf-8"), encoding="utf-8"
    )
    mended = sweep("ttc", **grid)
    assert mended.resumed == 2 and mended.complete
    (here / "ttc").write_text(
        load_model("ttc").text.replace("[-25, 25]", "[-24, 24]"), encoding="utf-8"
    )
    assert sweep("ttc", **grid).resumed == 0


def test_a_time_out_is_tried_again(here, worker):
    assert run_json("sweep", "ttc", "--horizon", 5, "--timeout", 1e-9, code=3)["rows"][0]["reason"]
    again = run_json("sweep", "ttc", "--horizon", 5)
    assert (again["resumed"], again["rows"][0]["verdict"]) == (0, "safe")


def other(**options):
    return {"ask": lambda task: task["options"].update(options)}


def forged(reply):
    proof = json.loads(reply["files"]["verdict"])
    proof["claim"]["horizon"] = proof["overrides"]["horizon"] = 25
    return {"files": {"verdict": json.dumps(proof)}}


LIES = {
    "threshold": other(threshold=0.1),
    "horizon": other(horizon=5),
    "risk": other(risk=0.4),
    "kappa": other(risk=1e-30),
    "channels": other(protect=["position"]),
    "model": {"ask": lambda task: task.update(model=task["model"].replace("-25, 25", "-99, 99"))},
    "forged": other(horizon=5) | {"say": forged},
    "swapped": {"say": lambda reply: {"files": {"verdict": reply["files"]["reach"]}}},
    "word": {"say": lambda _: {"files": {}, "verdict": "safe", "safe_through": 25}},
    "nonsense": {"say": lambda _: [1]},
}


@pytest.mark.parametrize("lie", LIES)
def test_a_lying_worker_is_not_believed(here, worker, lie):
    worker(**LIES[lie])
    (row,) = sweep("ttc", horizon=25).rows
    assert (row.verdict, row.safe_through, row.worst_reach) == ("unknown", -1, None)
    assert "worker" in row.reason


def test_a_run_that_is_none_is_refused(worker, monkeypatch):
    def runner(tasks, workers):
        yield from ((key, json.dumps({"files": {"run.json": "e30="}})) for key in tasks)

    monkeypatch.setattr(sweeping, "run_locally", runner)
    (row,) = sweep("ttc", seed=1, preset="quick").rows
    assert "run is rejected" in row.reason and not row.learned


def test_a_local_worker_may_die(monkeypatch):
    start, started = local._start, []

    def doomed():
        started.append(start())
        if len(started) == 1:
            started[0].kill()
        return started[-1]

    monkeypatch.setattr(local, "_start", doomed)
    assert sweep("ttc", window=[1, 2], horizon=3, workers=1).complete
    assert len(started) == 2 and all(each.poll() is not None for each in started)
    monkeypatch.setattr(local, "_START", "raise SystemExit(7)")
    assert "died 3 times" in sweep("ttc", horizon=3).rows[0].reason


def test_a_script_needs_no_guard(here):
    code = "from stealthbound.sweep import sweep\nprint(sweep('ttc', horizon=3).rows[0].verdict)"
    (here / "script.py").write_text(code, encoding="utf-8")
    done = subprocess.run([sys.executable, "script.py"], capture_output=True)
    assert done.stdout.split() == [b"safe"], done.stderr
