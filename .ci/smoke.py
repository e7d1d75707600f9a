"""Every command's help, and a short use of each core dependency. Writes to the current folder."""

import contextlib
import csv
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import typer.main
from rich import progress
from scipy.io import savemat

from stealthbound.cli import app
from stealthbound.models import load_model, save_model, with_detector
from stealthbound.models.adaptive import DetectorPolicy
from stealthbound.models.network import Layer, Network
from stealthbound.models.runs import TrainedRun, load_run, save_run


def run(line: str, code: int = 0, says: str = "") -> None:
    output, found = io.StringIO(), None
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
        try:
            app(line.split(), prog_name="stealthbound")
        except SystemExit as end:
            found = end.code
    if found != code or says not in output.getvalue():
        sys.exit(
            f"{line}: wanted exit {code} and {says!r}, found exit {found}\n{output.getvalue()}"
        )


def main() -> None:
    run("--version", says="stealthbound ")
    run("--help", says="certify")
    for name in getattr(typer.main.get_command(app), "commands"):  # noqa: B009
        run(f"{name} --help", says="--json")
    run("certify", code=2, says="Missing argument")

    run("certify ttc --horizon 5 --out conic", says="SAFE")
    run("check conic/ttc-certificate.json", says="VALID")
    run("certify ttc --horizon 2 --noise none --engine smt --smtlib --out smt", says="SAFE")
    run("attack ttc --out attack --plot attack.png")
    run("report ttc --horizon 5 --out report", says=".html")
    alone = [sys.executable, "-I", "-S", "report/checker.pyz", "report/ttc-reach.json"]
    subprocess.run(alone, check=True, stdout=subprocess.DEVNULL)
    run("channels ttc")

    run("simulate ttc --horizon 200 --out runs")
    book = openpyxl.Workbook()
    with Path("runs/ttc-run.csv").open(encoding="utf-8") as file:
        for number, row in enumerate(csv.reader(file)):
            book.worksheets[0].append([float(x) if number and x else x for x in row])
    book.save("run.xlsx")
    run("monitor ttc run.xlsx", says="200 steps")

    ttc = load_model("ttc")
    savemat("plant.mat", {"Ad": ttc.A, "Bd": ttc.B, "C": ttc.C})
    run("import plant.mat", says="2 states")
    save_model(with_detector(ttc, window=2), "saved.toml")
    attacker, detector, controller = (Network([Layer.of(np.ones((1, n)), 0)]) for n in (13, 2, 2))
    policy = DetectorPolicy(detector, (), 5)
    save_run("trained", TrainedRun(ttc, attacker, policy, controller, {}, [], finished=False))
    load_run("trained", ttc)
    with progress.Progress(progress.MofNCompleteColumn(), transient=True) as bar:
        bar.add_task("the bar that a terminal shows")
    print("The lowest versions work.")


if __name__ == "__main__":
    main()
