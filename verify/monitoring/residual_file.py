"""Each step's residuals and statistics as CSV, written as the log is read."""

import csv
import io
from typing import Any, BinaryIO

import numpy as np

from ...models import Model
from ...models.fileio.spreadsheets import inert
from ...models.logs.labels import UNLABELLED
from .episodes import by_detector
from .stream import Steps


class ResidualFile:
    def __init__(self, model: Model, file: BinaryIO) -> None:
        self._model, self._file, self._headed = model, file, False

    def add(self, steps: Steps) -> None:
        columns, text = self._columns(steps), io.StringIO()
        writer = csv.writer(text)
        if not self._headed:
            writer.writerow(map(inert, columns))
        writer.writerows(zip(*columns.values()))
        self._file.write(text.getvalue().encode())
        self._headed = True

    def _columns(self, steps: Steps) -> dict[str, Any]:
        rows, outputs, count = steps.rows, self._model.outputs, len(steps.z)
        columns: dict[str, Any] = {"step": range(steps.first, steps.first + count)}
        if rows.time is not None:
            # Each was read as a number or a time, so none is a formula.
            columns["time"] = map(rows.stamp, range(count))
        for name, r, lost in zip(outputs, steps.signals["r"].T, steps.lost.T):
            columns[f"r_{name}"] = _cells(r, lost)
        for name, verdicts in by_detector(self._model, steps.verdicts).items():
            if levels := [each.level for each in verdicts if each.level is not None]:
                columns[f"level_{name}"] = np.maximum.reduce(levels).tolist()
        at, weights, _ = steps.blame
        sensors = np.full(count, None)
        sensors[at] = np.array([inert(name) for name in outputs], object)[weights.argmax(axis=1)]
        columns |= {"alarm": steps.alarm.astype(int).tolist(), "sensor": sensors.tolist()}
        columns["start_up"] = (~steps.started).astype(int).tolist()
        if rows.labels is not None:
            columns["label"] = _cells(rows.labels, rows.labels == UNLABELLED)
        return columns


def _cells(values: np.ndarray, empty: np.ndarray) -> list[Any]:
    cells = values.tolist()
    for k in np.flatnonzero(empty).tolist():
        cells[k] = None
    return cells
