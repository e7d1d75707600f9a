"""From a recorded log to a model file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import chdtri

from ..errors import InputError, located
from ..fileio.files import name_from
from ..fileio.model_out import check_out, names_a_file, write_out
from ..logs.roles import Wanted
from ..logs.signals import read_signals
from ..modelfile.load import require_loadable
from ..modelfile.plant import read_name
from ..size_limits import MAX_SIZE
from ..stats.empirical import HeldOutRate, held_out_threshold
from ..stats.filters import MovingSums
from ..values import positive, whole_number
from .draft import Draft, draft
from .ranges import CONFIDENCE, Ranged
from .samples import on_grid
from .template import TO_FILL, model_text

Columns = str | int | Sequence[str | int] | None
MOST_SIGNALS = MAX_SIZE // 2


@dataclass(frozen=True, eq=False)
class FitResult:
    """The answer of `fit_model`.

    Attributes
    ----------
    model : Path
        The model file that was written.
    name, log : str
    structure : {"first-order", "second-order", "state-space"}
    order, formula
        The order of the plant, without its delay, and its equation in the parameters' names.
    dt : float
        In seconds.
    inputs, outputs : tuple of str
    identified : bool or None
        Whether the log shows how the inputs move the outputs. None with no inputs.
    parameters : mapping
        Each one's `value`, `low` and `high`. All the ranges hold at once with 95% confidence.
    operating_point, residual_deviation : mapping
        By signal, in its own units.
    window, rate
        The chi-squared detector's window; and its threshold, with an interval for its true rate.
    rows, fitted_rows : int
    warnings : tuple of str
        What puts a verdict about this model in doubt. The file holds them too.
    notes : tuple of str
        What was assumed or left out.
    to_fill : mapping
        What `certify` still needs.

    Examples
    --------
    >>> import numpy as np
    >>> from stealthbound.models import fit_model
    >>> np.savetxt("log.txt", np.random.default_rng(0).normal(size=(300, 2)))
    >>> result = fit_model("log.txt")
    >>> result.structure, result.outputs
    ('state-space', ('column1', 'column2'))
    """

    model: Path
    name: str
    log: str
    structure: str
    order: int
    formula: str
    dt: float
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    identified: bool | None
    parameters: Mapping[str, Ranged]
    operating_point: Mapping[str, float]
    residual_deviation: Mapping[str, float]
    window: int
    rate: HeldOutRate
    rows: int
    fitted_rows: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    to_fill: Mapping[str, str]

    def as_dict(self) -> dict[str, Any]:
        return vars(self) | {
            "model": str(self.model),
            "parameters": {
                name: {"value": value, "range": [low, high]}
                for name, (value, low, high) in self.parameters.items()
            },
            "confidence": CONFIDENCE,
            "threshold": self.rate.threshold,
            "far": self.rate.far,
            "rate": self.rate._asdict(),
        }


def fit_model(
    log: str | Path,
    *,
    inputs: Columns = None,
    outputs: Columns = None,
    ignore: Columns = None,
    time: str | int | None = None,
    dt: float | None = None,
    far: float = 0.01,
    window: int = 5,
    order: int | None = None,
    state_space: bool = False,
    resolution: float | None = None,
    name: str | None = None,
    out: str | Path = "stealthbound-out",
    force: bool = False,
    **reading: str | None,
) -> FitResult:
    """Identify a plant and its noise from a log of normal operation, and write its model file.

    One input and one output give a lag or two with dead time, by the prediction-error method.
    Anything else gives x+ = A x + B u + K e, y = C x + e, by subspace identification. Both allow
    for feedback. The detector's threshold comes from residuals that were not fitted.

    Parameters
    ----------
    log : str or Path
        Delimited text, an xlsx workbook or a MATLAB file.
    inputs, outputs, ignore : str, int or a list of them, optional
        Headers, or numbers from 1. With no `outputs`, every other column of numbers is a sensor.
    time : str or int, optional
        The time's column, where it is not found; or "none".
    dt : float, optional
        The seconds between rows. Default: from the times, or else 1.
    far : float
        The share of clean steps that may alarm.
    window : int
        Of the chi-squared detector.
    order : int, optional
        In place of the one that the log favours.
    state_space : bool
        Fit a state-space model to one loop too.
    resolution : float, optional
        The step to which the logs that will be monitored are rounded, if that is coarser.
    name : str, optional
        The model's. Default: the file's.
    out : str or Path
        A folder, or the name of a .toml file. If the name is taken, the model goes beside it.
    force : bool
        Replace the file that `out` names, unless that is the log.
    **reading
        `sheet`, `decimal`, `time_unit` and `dates`, as for `open_log`.

    Returns
    -------
    FitResult

    Raises
    ------
    InputError
        If the log cannot be read, or is too short. One that cannot identify the plant is no error.

    Examples
    --------
    >>> import numpy as np
    >>> from stealthbound.models import fit_model
    >>> t = np.arange(200.0)
    >>> level = 3 * (1 - np.exp(-np.maximum(t - 14, 0) / 25))
    >>> level += np.random.default_rng(0).normal(0, 0.01, 200)
    >>> np.savetxt("step.csv", np.c_[t, t >= 10, level], delimiter=",", header="time,valve,level")
    >>> result = fit_model("step.csv", inputs="valve", order=1)
    >>> {name: round(each.value) for name, each in result.parameters.items()}
    {'gain': 3, 'tau': 25, 'delay': 4}
    """
    path, out = Path(log), Path(out)
    if not 0 < (far := float(positive(far, "--far"))) < 1:
        raise InputError(f"--far: found {far:g}. Give a rate below 1, such as 0.01 for 1%.")
    window = whole_number(window, "--window", most=10_000)
    order = None if order is None else whole_number(order, "--order", most=MAX_SIZE)
    dt = None if dt is None else float(positive(dt, "--dt"))
    step = 0.0 if resolution is None else float(positive(resolution, "--resolution"))
    check_out(out, path, may_exist=True)
    namesake = out if names_a_file(out) else path
    name = name_from(namesake, "model") if name is None else read_name(name, "--name")
    wanted = Wanted(
        _texts(inputs), _texts(outputs), _texts(ignore), None if time is None else str(time)
    )
    with located(str(log)), np.errstate(all="ignore"):
        recording = read_signals(path, wanted, **reading)
        rows, signals = recording.values.shape
        if signals > MOST_SIGNALS:
            raise InputError(
                f"found {signals:,} signals, and the limit is {MOST_SIGNALS}. Choose those of one "
                "unit of the plant with --outputs."
            )
        notes = list(recording.notes)
        samples = on_grid(recording, dt, step, notes)
        found = draft(samples, order, state_space)
        found = replace(found, point=_tidy(found))
        rate = _threshold(found, window, far)
        notes += found.notes
        faults = (f"the log did not identify this plant: {each}" for each in found.faults)
        warnings = (*faults, *found.warnings)
        text = model_text(
            name, path.name, samples, recording.units, found, window, rate, notes, warnings
        )
        require_loadable(text, "the model that was fitted to it")
    return FitResult(
        model=write_out(out, name, text, force),
        name=name,
        log=str(log),
        structure=found.structure,
        order=found.order,
        formula=found.formula,
        dt=samples.dt,
        inputs=samples.inputs,
        outputs=samples.outputs,
        identified=not found.faults if samples.inputs else None,
        parameters=found.parameters,
        operating_point=dict(zip(samples.outputs + samples.inputs, found.point.tolist())),
        residual_deviation=dict(zip(samples.outputs, found.deviations.tolist())),
        window=window,
        rate=rate,
        rows=rows,
        fitted_rows=found.rows,
        warnings=warnings,
        notes=tuple(notes),
        to_fill=TO_FILL if samples.inputs and not found.faults else {},
    )


def _texts(columns: Columns) -> list[str]:
    listed = [columns] if isinstance(columns, str | int) else columns or ()
    return [str(each) for each in listed]


def _tidy(found: Draft) -> np.ndarray:
    """The operating point, with an output to a thousandth of its noise or better. Among many
    signals it has more digits, since a quiet sensor may follow exactly from noisy ones."""
    more = 4 * (found.structure == "state-space")
    places = [4 + more - math.ceil(math.log10(each)) for each in found.deviations]
    outputs, inputs = found.point[: len(places)].tolist(), found.point[len(places) :].tolist()
    return (
        np.array([*map(round, outputs, places), *(float(f"{u:.{9 + more}g}") for u in inputs)])
        + 0.0
    )


def _threshold(found: Draft, window: int, far: float) -> HeldOutRate:
    """Never below that of Gaussian residuals, since a short record may miss their tail."""
    squares = np.concatenate(found.squares)
    if len(squares) < 5 * window:
        raise InputError(
            f"--window: found {window}, and the log leaves only {len(squares)} held-out rows. "
            "Give a window under a fifth of that, or a longer log."
        )
    sums = MovingSums(window)
    sums.extend(squares)
    # A sensor that is constant, or repeats another, adds nothing to the statistic.
    degrees = float(np.clip(np.round(squares.mean()), 1, len(found.deviations)))
    gaussian = float(chdtri(degrees * window, far))
    rate = held_out_threshold([sums.over(window)[window - 1 :]], far, at_least=gaussian)
    return rate._replace(threshold=float(f"{rate.threshold * (1 + 5e-5):.5g}"))
