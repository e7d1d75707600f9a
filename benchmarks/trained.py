"""Trained runs and what was measured on them, kept in a folder so that no step is done twice."""

import argparse
import json
import subprocess
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from measure import stealthbound

from stealthbound.models import bundled_models
from stealthbound.models.fileio.files import write_atomically

STEPS = ("train", "evaluate", "audit")
AT_ONCE = 2
MISSING = "-"


class Job(NamedTuple):
    plant: str
    seed: int

    def __str__(self) -> str:
        return f"{self.plant}-{self.seed}"


@dataclass(frozen=True)
class Results:
    """Under each step's name: `seconds`, `megabytes`, and the command's JSON as `data`."""

    job: Job
    steps: Mapping[str, Any]

    def __call__(self, path: str) -> Any:
        """The entry at a path such as `evaluate.data.far`. None where any part is missing."""
        return entry(self.steps, path)


Column = Callable[[Results], str]


def entry(data: Any, path: str) -> Any:
    for key in path.split("."):
        data = data.get(key) if isinstance(data, Mapping) else None
    return data


def default_jobs() -> list[Job]:
    others = [Job(name, 0) for name in bundled_models() if name != "ttc"]
    return [Job("ttc", seed) for seed in range(3)] + others


def measured(
    folder: Path, jobs: Sequence[Job], steps: Sequence[str], training: Sequence[object] = ()
) -> list[Results]:
    """Do those of the steps that the folder does not hold yet, and read all that it holds.
    `training` has further arguments for `train`."""

    def work(job: Job) -> Results:
        for step in steps:
            if not _file(folder, job, step).exists() and not _done(folder, job, step, training):
                break
        files = {step: _file(folder, job, step) for step in STEPS}
        kept = {step: file for step, file in files.items() if file.exists()}
        return Results(job, {step: json.loads(file.read_bytes()) for step, file in kept.items()})

    folder.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(AT_ONCE) as pool:
        return list(pool.map(work, jobs))


def _file(folder: Path, job: Job, step: str) -> Path:
    return folder / f"{job}.{step}.json"


def _done(folder: Path, job: Job, step: str, training: Sequence[object]) -> bool:
    """A step that fails is not kept, so the next call tries it again."""
    run, out = folder / str(job), folder / f"{job}-out"
    arguments = {
        "train": (job.plant, "--seed", job.seed, *training, "--out", run),
        "evaluate": (run, "--seed", 100 + job.seed, "--out", out),
        "audit": (run, "--noise", "none", "--out", out),
    }[step]
    try:
        result = stealthbound(step, *arguments)
        trouble = "it was stopped" if result.data is None else result.data.get("error")
    except (subprocess.CalledProcessError, ValueError):
        result, trouble = None, "it printed no JSON"
    if trouble or not result:
        command = " ".join(map(str, ("stealthbound", step, *arguments)))
        print(f"{job}: `{command}` failed: {trouble}", file=sys.stderr, flush=True)
        return False
    write_atomically(_file(folder, job, step), json.dumps(vars(result), indent=1))
    print(f"{job}: {step}, {result}", file=sys.stderr, flush=True)
    return True


def shown(value: Any, form: str = ".3f") -> str:
    return MISSING if value is None else format(value, form if isinstance(value, float) else "")


def cell(*paths: str, form: str = ".3f") -> Column:
    return lambda results: ", ".join(shown(results(path), form) for path in paths)


def ratio(top: float | None, bottom: float | None) -> str:
    return shown(top / bottom if top is not None and bottom else None, ".2f")


def table(title: str, results: Iterable[Results], columns: Mapping[str, Column]) -> str:
    """Markdown, with a row for each run."""
    rows = [["plant", "seed", *columns]]
    for each in results:
        cells = (column(each) for column in columns.values())
        rows.append([f"`{each.job.plant}`", str(each.job.seed), *cells])
    head, *body = (f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([f"### {title}", "", head, "|---" * len(rows[0]) + "|", *body, ""])


def command_line(about: str | None, steps: Sequence[str]) -> list[Results]:
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("folder", type=Path, help="keeps the runs and each step's JSON")
    parser.add_argument(
        "jobs",
        nargs="*",
        type=_jobs,
        metavar="PLANT[:SEED,...]",
        help="default: ttc:0,1,2, and every other bundled plant with seed 0",
    )
    parser.add_argument("--preset", default="default", help="for the runs that are not trained yet")
    parser.add_argument("--episodes", type=int, help="in place of the preset's")
    parser.add_argument("--tables", action="store_true", help="only print what the folder holds")
    given = parser.parse_intermixed_args()
    jobs = list(dict.fromkeys(job for each in given.jobs for job in each)) or default_jobs()
    training = ["--preset", given.preset, *["--episodes", given.episodes] * bool(given.episodes)]
    return measured(given.folder, jobs, () if given.tables else steps, training)


def _jobs(text: str) -> list[Job]:
    plant, _, seeds = text.partition(":")
    if plant not in bundled_models():
        raise argparse.ArgumentTypeError(f"found {plant!r}. Give {', '.join(bundled_models())}")
    if not all(each.isdecimal() for each in (seeds or "0").split(",")):
        raise argparse.ArgumentTypeError(f"found the seeds {seeds!r}. Give them as in ttc:0,1,2")
    return [Job(plant, int(seed)) for seed in (seeds or "0").split(",")]
