"""The rows as a table: in CSV, and for the terminal."""

import csv
import io
from collections.abc import Iterator, Sequence
from typing import Any

from ..models.fileio.spreadsheets import inert
from ..report.headlines import verdict_cell
from ..report.terminal import table
from ..report.text import line
from .learning import FIGURES
from .results import Row, SweepResult


def csv_text(rows: Sequence[Row]) -> str:
    cells = [_flat(row) for row in rows]
    names = list(dict.fromkeys(name for each in cells for name in each))
    file = io.StringIO()
    csv.writer(file).writerows([names, *([inert(c.get(n)) for n in names] for c in cells)])
    return file.getvalue()


def _flat(row: Row) -> dict[str, Any]:
    data = row.as_dict()
    worst, learned = data.pop("worst"), data.pop("learned")
    data |= {f"worst[{name}]": value for name, value in worst.items()}
    return data | {f"learned_{name}": learned[name] for name in FIGURES if name in learned}


def detector_name(row: Row) -> str:
    settings = {"window": row.window, "bias": row.bias, "beta": row.beta}
    return " ".join([row.detector, *(f"{k} {v:g}" for k, v in settings.items() if v is not None)])


def lines(result: SweepResult) -> Iterator[str]:
    rows = result.rows
    yield result.headline
    shown = [{"row": str(i)} | _shown(row) for i, row in enumerate(rows, 1)]
    yield from table([list(shown[0]), *(list(each.values()) for each in shown)])
    yield from (line(f"row {i}", row.reason) for i, row in enumerate(rows, 1) if row.reason)
    if result.resumed:
        yield line("resumed", f"{result.resumed} of {result.tasks} tasks were already done")
    yield from (line("wrote", str(path)) for path in (result.table, result.plot) if path)


def _shown(row: Row) -> dict[str, str]:
    through = "all time" if row.verdict == "safe" and row.safe_through is None else row.safe_through
    unsafe = row.first_unsafe_step
    if unsafe is None and row.attack_step is not None:
        unsafe = f"<= {row.attack_step}"
    honest = row.step_without_attacker is not None
    verdict = verdict_cell(row.verdict, row.every_run_alarms_by, honest)
    cells = {"model": row.model, "detector": detector_name(row), "threshold": row.threshold}
    cells |= {"FAR": row.far, "attack": row.attack, "verdict": verdict, "unsafe at": unsafe}
    cells |= {"safe through": None if through == -1 else through, "reach": row.worst_reach}
    if row.seed is not None:
        cells |= {"seed": row.seed, "success": row.learned.get("attack_success")}
        cells |= {"TPR": row.learned.get("tpr")}
    return {
        name: "-" if v is None else f"{v:.4g}" if isinstance(v, float) else str(v)
        for name, v in cells.items()
    }
