"""A new model file, whose noise and thresholds come from a clean stretch of a log."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from ...models import InputError, Model, parse_model
from ...models.adaptive import Flags
from ...models.linalg import Array
from ...models.logs.labels import ATTACK
from ...models.modelfile.editing import stated_tables, with_note, with_thresholds, with_values
from ...models.simulation.recorded import Alarms, Defender
from ...models.stats.empirical import HeldOutRate
from ...models.stats.rounding import resolution
from .assumptions import designed_rate
from .episodes import detector_names
from .noise import Source, Stretch, estimate_noise
from .stream import Steps
from .thresholds import recorded_thresholds
from .transients import transient_masks

USUAL_FAR, NEGLIGIBLE_FAR = 0.01, 1e-3
"""The first is the aim if the model states no rate, and its threshold gives below the second."""
_MOST_ROWS, _MOST_CELLS = 100_000, 4_000_000
_MOST_FITTED, _MOST_STRETCHES, _SHORTEST = 20_000, 40, 10
"""For the noise: the most rows, the most stretches without a break, and the shortest of those."""
_LEAD_IN = 1000
_WILD = 50
"""Times the median residual. One such value, as 9999 for a lost one, would dull the detector."""
_LEAST_ROWS = 40
"""For each of the noise and the thresholds; and three for each output."""


@dataclass(frozen=True, eq=False)
class Calibration:
    model: Model
    """The new one. Its `text` is the file's."""
    path: Path | None
    rate: HeldOutRate
    """The false-alarm rate of all the detectors together, on rows not used for the noise."""
    noise_rows: int
    rate_before: float
    rate_after: float
    """The share of the held-out rows at which the old detectors alarm, and the new ones."""
    deviations: dict[str, tuple[float, float]]
    """Each residual's standard deviation by the old model, and by the new."""
    offsets: dict[str, float]
    """What was added to each output's operating point."""
    thresholds: dict[str, tuple[float, float]]
    notes: tuple[str, ...]

    def as_dict(self) -> dict[str, Any]:
        def changes(pairs: dict[str, tuple[float, float]]) -> dict[str, Any]:
            return {name: {"before": old, "after": new} for name, (old, new) in pairs.items()}

        return {
            "far": self.rate.far,
            "far_interval": [self.rate.low, self.rate.high],
            "extrapolated": self.rate.extrapolated,
            "noise_rows": self.noise_rows,
            "held_out_rows": self.rate.steps,
            "independent_rows": self.rate.independent,
            "held_out_rate": {"before": self.rate_before, "after": self.rate_after},
            "deviations": changes(self.deviations),
            "offsets": self.offsets,
            "thresholds": changes(self.thresholds),
            "notes": list(self.notes),
        }


class _Kept(NamedTuple):
    y: Array
    u: Array
    """Deviations, with what stood in for a lost value."""
    alarm: Flags
    clean: Flags
    spoilt: Flags
    """A value is lost, or the row is labelled as an attack."""
    gaps: Flags
    size: Array
    """That of the whitened residual, or 0 in the start-up."""


class Recording:
    """The first rows of the range, as many as a bounded memory holds."""

    def __init__(self, model: Model) -> None:
        width = len(model.states) + len(model.outputs) + len(model.inputs)
        self._room, self._parts = min(_MOST_ROWS, _MOST_CELLS // width), list[_Kept]()
        self.left_out = 0
        """Clean rows for which there was no room."""

    def add(self, steps: Steps, clean: Flags, lead_in: Steps | None) -> None:
        if not self._parts and lead_in:
            self._keep(lead_in, np.zeros(len(lead_in.z), dtype=bool), slice(-_LEAD_IN, None))
        self.left_out += int(clean[self._room :].sum())
        if self._room and clean.any():
            self._keep(steps, clean, slice(self._room))
            self._room -= len(self._parts[-1].y)
        elif self._parts:
            self._parts[-1].spoilt[-1] = True

    def _keep(self, steps: Steps, clean: Flags, rows: slice) -> None:
        spoilt = np.asarray(steps.lost.any(axis=1))
        if steps.rows.labels is not None:
            spoilt |= steps.rows.labels == ATTACK
        size = np.where(steps.started, np.linalg.norm(steps.z, axis=1), 0)
        columns = steps.signals["y"], steps.signals["u"], steps.causes["detector"], clean, spoilt
        self._parts.append(_Kept._make(each[rows].copy() for each in (*columns, steps.gaps, size)))

    def kept(self) -> _Kept | None:
        return _Kept._make(map(np.concatenate, zip(*self._parts))) if self._parts else None


def aimed_rate(model: Model) -> float:
    if len(model.detectors) == 1 and (stated := model.detectors[0].far):
        return float(stated)
    rate = designed_rate(model)
    return float(f"{rate:.3g}") if NEGLIGIBLE_FAR <= rate < 0.5 else USUAL_FAR


def calibrated(
    model: Model, text: str, recording: Recording, far: float, logged: bool, source: str
) -> Calibration:
    """`text` is the model's file, and `source` names the log and its range."""
    kept, least = recording.kept(), max(_LEAST_ROWS, 3 * len(model.outputs))
    usable = np.flatnonzero(kept.clean & ~kept.spoilt) if kept else np.zeros(0, int)
    if not kept or len(usable) < 2 * least:
        raise _too_few(f"{len(usable)} clean rows", 2 * least)
    split, notes = int(usable[len(usable) // 2]), list[str]()
    if recording.left_out:
        notes.append(f"the first {len(usable):,} clean rows were used; --from chooses later ones")
    if kept.gaps.sum() > len(kept.gaps) / 50:
        kept.gaps[:] = False
        notes.append("gaps are frequent, so what they do to the residuals is counted as noise")
    rows = usable[: len(usable) // 2]
    sizes = kept.size[rows]
    if sizes.any() and (wild := sizes > _WILD * np.median(sizes[sizes > 0])).mean() < 0.2:
        rows = rows[~wild]
        if wild.any():
            notes.append(f"wild residuals in {wild.sum()} of the rows are not counted as noise")
    stretches, new = _stretches(kept, rows), model
    if (fitted := sum(len(y) for y, _ in stretches)) < least / 2:
        raise _too_few(f"{fitted} clean rows in unbroken stretches, for the noise", least)
    if model.S is None:
        notes.append("the model states no covariances, so only its thresholds are set")
    else:
        new = _with_noise(model, text, stretches, logged, notes)
        text = new.text
    shift = new.offset("outputs") - model.offset("outputs")
    defender = Defender(new, True)
    signals, alarms = defender.signals(kept.y - shift, kept.u), Alarms(new)
    z = signals["r"] if new.S is None else signals["r"] @ new.residues.whitener.T
    held_out = kept.clean & ~kept.spoilt & (np.arange(len(z)) >= split)
    used = held_out & transient_masks(new, defender, alarms, 0)[1](z, kept.spoilt | kept.gaps)
    if used.sum() < max(held_out.sum() / 2, least):
        used = held_out
        notes.append("the observer is slow for so short a log, so its transients count as noise")
    levels, rate = recorded_thresholds(new, signals, used, far)
    levels = [Context(6, ROUND_CEILING).create_decimal(each) for each in levels]
    note = (
        f"Calibrated on {source}: the noise from {fitted} rows, and the thresholds from "
        f"{rate.steps} others, for a false-alarm rate of {100 * far:.3g}% (95% interval "
        f"{round(100 * rate.low, 3):.2g}% to {100 * rate.high:.2g}%). Older comments on those "
        "values, and older proofs, do not hold for this file."
    )
    new = parse_model(with_note(with_thresholds(text, levels, rate.interval), note), model.source)
    after = Alarms(new)(signals, np.zeros(kept.y.shape, dtype=bool))["detector"]
    sigmas = [np.sqrt(np.diag(each.S)).tolist() for each in (model, new) if each.S is not None]
    limits = ([float(each.threshold) for each in which.detectors] for which in (model, new))
    return Calibration(
        model=new,
        path=None,
        rate=rate,
        noise_rows=fitted if sigmas else 0,
        rate_before=float(kept.alarm[used].mean()),
        rate_after=float(after[used].mean()),
        deviations=dict(zip(model.outputs, zip(*sigmas))),
        offsets={name: float(each) for name, each in zip(model.outputs, shift) if each},
        thresholds=dict(zip(detector_names(model), zip(*limits))),
        notes=(*notes, *_doubts(model, new, z[used])),
    )


def _too_few(found: str, least: int) -> InputError:
    return InputError(
        f"--calibrate: found {found}, and it takes {least}. Give a longer range with --from and "
        "--to, or a longer log."
    )


def _doubts(model: Model, new: Model, z: Array) -> list[str]:
    found = []
    if model.S is not None and (ratio := float(np.mean(z**2))) > 3:
        found.append(
            f"the later half has {ratio:.3g} times the variance of the earlier, so the thresholds "
            "are high and the detectors dull. Check that it is clean; if so, fit a better model"
        )
    if model.S is not None and new.S is not None and np.array_equal(model.L, new.L):
        growth = float(np.sqrt(np.diag(new.S) / np.diag(model.S)).max())
        if growth > 10:
            found.append(
                f"the observer's gain stays, and leaves residuals up to {growth:.3g} times as "
                "large as it was made for. A new model from fit would be keener"
            )
    if model.process_bound or model.sensor_bound:
        found.append("the bounds on the noise, for --noise bounded, are left as they were")
    return found


def _stretches(kept: _Kept, rows: np.ndarray) -> list[Stretch]:
    """The longest unbroken runs of these rows."""
    rows = rows[-_MOST_FITTED:]
    runs = np.split(rows, 1 + np.flatnonzero((np.diff(rows) > 1) | kept.gaps[rows[1:]]))
    runs = sorted(runs, key=len)[-_MOST_STRETCHES:]
    return [(kept.y[run], kept.u[run]) for run in runs if len(run) >= _SHORTEST]


def _with_noise(
    model: Model, text: str, stretches: Sequence[Stretch], logged: bool, notes: list[str]
) -> Model:
    tables = stated_tables(text)
    typed = tables.get("observer", {}).get("L") is not None
    y = np.vstack([y for y, _ in stretches]) + model.offset("outputs")
    # Rebuilt inputs hold only for the observer and the operating point that gave them.
    rebuilt = bool(model.inputs) and not logged
    still = [name for name, column in zip(model.outputs, y.T) if not np.ptp(column)]
    if still and (not typed or len(still) == len(model.outputs)):
        raise InputError(
            f"--calibrate: {still[0]} never changes in the first half of this range, so it shows "
            "no noise. Check the sensor, or choose another range with --from and --to."
        )
    sources = _sources(model, tables, y)

    def attempt(shift: bool) -> Model | None:
        try:
            found, offset = estimate_noise(
                model, sources, stretches, fixed=typed or rebuilt, shift=shift
            )
        except LinAlgError:
            raise InputError(
                "--calibrate: no noise explains these residuals. Check the columns and their "
                "units, or make a new model with fit."
            ) from None
        new = with_values(text, "noise", {each.key: _written(each.covariance) for each in found})
        if rebuilt and not typed:
            gain = {"L": model.L} if model.M is None else {"L": model.M, "form": "filter"}
            new = with_values(new, "observer", {"form": None} | gain)
        return _shifted(model, new, offset) if offset.any() else parse_model(new, model.source)

    if not (new := attempt(not rebuilt)):
        notes.append("the readings have an offset that [operating_point] cannot take: move it")
    if rebuilt:
        notes.append("no input is logged, so the observer's gain and the operating point stay")
    elif not typed:
        notes.append("the Kalman gain follows the new noise, so deploy the observer again")
    return new or attempt(False) or model


def _sources(model: Model, tables: dict[str, Any], y: Array) -> list[Source]:
    """Those that the file states, each as the file orders it."""
    assert model.V is not None
    grids = [resolution(each) if len(np.unique(each)) > 2 else 0.0 for each in y.T]
    sources = [Source("sensor", model.V, None, np.square(grids) / 12)]
    if (process := model.typed.get("W_typed", model.typed.get("W"))) is not None:
        noise, own = model.input_noise, len(process)
        W = noise.process if noise else model.W
        assert W is not None
        sources.append(Source("process", W[:own, :own], np.eye(len(W), own)))
    if model.input_noise and (covariance := model.input_noise.covariance) is not None:
        driven = model.inputs + model.disturbances
        stated = tables["plant"].get("inputs") or [f"u{i + 1}" for i in range(len(driven))]
        order = [driven.index(name) for name in stated]
        into = model.B if model.E is None else np.hstack([model.B, model.E])
        sources.append(Source("input", covariance[np.ix_(order, order)], into[:, order]))
    return [each for each in sources if each.covariance.any()]


def _written(X: Array) -> Any:
    """A few digits do for variances. A full matrix may be nearly singular, and needs them all."""
    if (X - np.diag(np.diag(X))).any():
        return X
    variances = [float(f"{each:.4g}") for each in np.diag(X)]
    return variances if len(variances) > 1 else variances[0]


def _shifted(model: Model, text: str, offset: Array) -> Model | None:
    """With the outputs' operating point moved: through the states where it follows from theirs."""
    assert model.S is not None
    x, y, named = model.offset("states"), model.offset("outputs"), model.states[: model.declared]
    sigma, C = np.sqrt(np.diag(model.S)), model.C[:, : len(named)]
    moves: list[Any] = [("output", model.outputs, y, offset, sigma)]
    if named and np.allclose(model.C @ x + model.D @ model.offset("inputs"), y, 1e-9, 0):
        through = np.linalg.lstsq(C / sigma[:, None], offset / sigma, rcond=None)[0]
        moves.insert(0, ("state", named, x, through, abs(through)))
    stated = stated_tables(text).get("operating_point", {})
    for kind, names, old, steps, sizes in moves:
        values = {}
        for name, value, step, size in zip(names, old, steps, sizes):
            if abs(step) > 1e-12 * abs(steps).max():
                value = round(float(value + step), 4 - math.floor(math.log10(min(size, abs(step)))))
                own = stated.get(name)
                if isinstance(own, dict):
                    value = own | {kind: value}
                elif kind == "output" and name in named:
                    value = {"state": own or 0, kind: value}
                elif kind == "state" and name in model.inputs:
                    value = {"input": own or 0, kind: value}
                values[name] = value
        try:
            new = parse_model(with_values(text, "operating_point", values), model.source)
        except InputError:
            continue
        if (abs(new.offset("outputs") - y - offset) <= 1e-2 * np.maximum(sigma, abs(offset))).all():
            return new
    return None
