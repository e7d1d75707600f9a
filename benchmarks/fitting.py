"""`fit`: how often its ranges hold, how it does on public logs, and its time on a long log."""

import os
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measure import stealthbound
from scipy.signal import cont2discrete, lfilter

from stealthbound.models import fit_model
from stealthbound.verify import monitor

DT, PARTS = 2.0, 4
"""The plant is stepped four times between samples, so that its delay need not be whole."""


class Case(NamedTuple):
    truth: Mapping[str, float]
    den: tuple[float, ...]
    kp: float
    ti: float
    input_noise: float = 0.5
    drift: float = 0.0
    rounding: float = 0.0
    lost: float = 0.0
    move: float = 3.0


LAG = Case({"gain": 1.5, "tau": 60, "delay": 9}, (60, 1), 1.5, 50)
CASES = {
    "first order": LAG,
    "sensor noise alone, rounded": LAG._replace(input_noise=0, rounding=0.1),
    "a drifting load": LAG._replace(drift=0.03),
    "2% of rows lost": LAG._replace(lost=0.02),
    "two lags": Case({"gain": -2, "tau1": 70, "tau2": 25, "delay": 5}, (1750, 95, 1), -0.6, 70),
    "oscillating": Case({"gain": 2, "tau": 12, "zeta": 0.4, "delay": 3}, (144, 9.6, 1), 0.05, 8),
    "integrating": Case({"slope": 0.02, "leak": 0, "delay": 7}, (1, 0), 2, 100),
}


def closed_loop(path: Path, case: Case, seed: int, rows: int = 1500) -> Path:
    """A PI loop whose set-point moves every 150 rows. The log starts in the middle of a move."""
    rng, size = np.random.default_rng(seed), rows + 160
    top, bottom, _ = cont2discrete(([next(iter(case.truth.values()))], case.den), DT / PARTS)
    late = round(case.truth["delay"] / DT * PARTS)
    setpoint = np.repeat(rng.uniform(-case.move, case.move, size // 150 + 1), 150)
    load = rng.normal(0, case.input_noise, size) + np.cumsum(rng.normal(0, case.drift, size))
    held, state = np.zeros(size * PARTS + late), np.zeros(len(bottom) - 1)
    table, integral = [], 0.0
    for k in range(size):
        y = 50 + state[0] + rng.normal(0, 0.1)
        y = round(y / case.rounding) * case.rounding if case.rounding else y
        error = 50 + setpoint[k] - y
        u = case.kp * error + integral
        integral += case.kp / case.ti * DT * error
        held[late + k * PARTS :][:PARTS] = u + load[k]
        _, state = lfilter(top[0], bottom, held[k * PARTS :][:PARTS], zi=state)
        table.append((k * DT, 50 + setpoint[k], 40 + u, y))
    kept = np.array(table)[160:][rng.random(rows) >= case.lost]
    np.savetxt(path, kept, "%.8g", ",", header="time,sp,valve,level", comments="")
    return path


def coverage(folder: Path, seeds: int = 20, names: tuple[str, ...] = tuple(CASES)) -> None:
    for name in names:
        case, right, held, widths, rates = CASES[name], 0, 0, [], []
        for seed in 100 * (1 + list(CASES).index(name)) + np.arange(seeds):
            log = closed_loop(folder / "loop.csv", case, seed)
            found = fit_model(log, inputs="valve", outputs="level", out=folder / "loops")
            truth = dict(case.truth)
            if "tau1" in truth and "zeta" in found.parameters:  # The same plant in the other form.
                lags = truth.pop("tau1"), truth.pop("tau2")
                truth |= {"tau": np.prod(lags) ** 0.5, "zeta": sum(lags) / np.prod(lags) ** 0.5 / 2}
            if found.parameters.keys() == truth.keys():
                right += 1
                held += all(p.low <= truth[k] <= p.high for k, p in found.parameters.items())
                value, low, high = next(iter(found.parameters.values()))
                widths.append((high - low) / 2 / abs(value))
            fresh = monitor(found.model, closed_loop(log, case._replace(lost=0), 1000 + seed, 3000))
            rates.append(np.sum(np.array(fresh.alarms) >= 300) / (fresh.steps - 300))
        print(
            f"{name}: the right order in {right} of {seeds}, all ranges hold in {held}; the gain "
            f"within {np.median(widths or [np.nan]):.1%}; {np.mean(rates):.2%} false alarms",
            flush=True,
        )
    if "first order" not in names:
        return
    quiet = (closed_loop(folder / "loop.csv", LAG._replace(move=0), seed) for seed in range(seeds))
    told = sum(
        not fit_model(each, inputs="valve", out=folder / "loops").identified for each in quiet
    )
    print(f"a fixed set-point: not identified in {told} of {seeds}")


def public(folder: Path) -> None:
    if not (samples := os.environ.get("STEALTHBOUND_SAMPLES")):
        print("set STEALTHBOUND_SAMPLES for the public logs")
        return
    logs = Path(samples)
    step = fit_model(logs / "tclab_step_test.csv", inputs="Q1", outputs="T1", out=folder)
    print("TCLab:", dict(step.parameters))
    model = fit_model(logs / "tep_d00.dat", out=folder).model
    for fault in ("00", "01", "04"):
        alarms, start = (
            np.array(monitor(model, logs / f"tep_d{fault}_te.dat").alarms),
            160 * (fault != "00"),
        )
        print(f"Tennessee Eastman {fault}: alarms on {np.sum(alarms >= start) / (960 - start):.2%}")
    for rounded in (None, 0.01):
        model = fit_model(logs / "batadal_clean.csv", resolution=rounded, out=folder)
        found = monitor(model.model, logs / "batadal_attacks.csv", labels="ATT_FLAG")
        score = found.as_dict()["score"]
        keys = ("false_alarm_rate", "detection_rate", "found", "found_by_chance")
        print(f"BATADAL, --resolution {rounded}:", {k: score[k] for k in keys})


def long_log(folder: Path, rows: int = 1_000_000) -> None:
    """Two inputs and eight sensors of a plant with six states."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.normal(size=(rows // 50, 2)), 50, axis=0)
    drive = u @ rng.normal(size=(2, 6)) + rng.normal(size=(rows, 6))
    poles = np.linspace(0.5, 0.98, 6)
    x = np.column_stack([lfilter([0, 1 - a], [1, -a], each) for a, each in zip(poles, drive.T)])
    y = 20 + x @ rng.normal(size=(6, 8)) + rng.normal(0, 0.1, (rows, 8))
    header = ",".join(["time", "u1", "u2", *(f"y{i + 1}" for i in range(8))])
    path = folder / "long.csv"
    np.savetxt(
        path, np.column_stack([np.arange(rows), u, y]), "%.7g", ",", header=header, comments=""
    )
    for flags in ((), ("--inputs", "u1,u2"), ("--inputs", "u1", "--outputs", "y1")):
        result = stealthbound("fit", path, *flags, "--out", folder)
        print(
            f"fit {' '.join(flags)}, {rows:,} rows: {result}, order {result.data['order']}",
            flush=True,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        coverage(Path(scratch), names=tuple(sys.argv[1:] or CASES))
