"""What residuals show of a misfit: a unit, rounding, a change, an offset, noise or dynamics."""

import math
from collections.abc import Iterator

import numpy as np

from ...models import Model
from ...models.errors import listed
from ...models.linalg import Array
from .advice import Advice, conservative
from .command_lines import CLEAN_LOG, Commands
from .contributions import Isolation, leading, steady_response
from .profile import LEAST_ROWS, Sample, grids_of

_LISTED = 6
_OFFSET = 0.3
"""In standard deviations: a smaller mean is not called a shift."""
_GROSS = 8.0
"""A factor on a standard deviation that a guess at the noise is seldom off by."""
_USUAL_RATE = 0.05
"""With a rate in the log below this, a threshold that was set on a log does its job."""
_FEW = 8
"""With more sensors, some are always a little off, and naming them helps nobody."""
_CONVERSIONS = {
    "Fahrenheit for Celsius": (1.8, 32.0),
    "Celsius for Fahrenheit": (1 / 1.8, -32 / 1.8),
    "kelvin for Celsius": (1.0, 273.15),
    "Celsius for kelvin": (1.0, -273.15),
}
_FACTORS = (2.2046, 2.54, 3.2808, 3.6, 3.7854, 4.184, 4.5461)
"""Between common units, below the factor of 5 from which any is suspect."""


class Diagnosis:
    def __init__(self, model: Model, sample: Sample, commands: Commands) -> None:
        assert model.S is not None
        self._model, self._sample, self._commands = model, sample, commands
        self._m, self._sigma = len(model.outputs), np.sqrt(np.diag(model.S))
        self._isolate = Isolation(model, np.eye(self._m), model.S_inv)
        self._T, self._mean = self._isolate.whitener, sample.r.mean(axis=0)
        self._z = (sample.r - self._mean) @ self._T.T
        self._moments = self._T @ sample.r.T @ sample.r @ self._T.T / len(self._z)
        self._statistic = float(np.trace(self._moments))

    def causes(self, failed: set[str], explained: bool) -> Iterator[Advice]:
        """A cause that would bring the later ones about leaves them unsaid."""
        change = self._change()
        if unit := not change and self._unit():
            yield unit
            return
        rounding, added = self._rounding()
        yield from filter(None, (rounding, change))
        if change or added > min(3 * self._m, max(self._statistic - self._m, 0) / 2):
            return
        rest = [
            self._offset() if "mean" in failed else None,
            self._noise() if "covariance" in failed else None,
            self._dynamics() if "whiteness" in failed else None,
        ]
        if self._is_held_out() and not (any(rest) and self._m <= _FEW):
            yield self._held_out()
        elif any(rest):
            yield from filter(None, rest)
        elif not (rounding or explained):
            quiet = self._statistic < 0.7 * self._m and "alarm_rate" not in failed
            yield conservative(self._commands) if quiet else self._tails(failed)

    def _blamed(self, r: Array) -> tuple[str, ...]:
        weights = self._isolate(r).sum(axis=0).tolist()
        return tuple(leading(self._model.outputs, weights, [False] * self._m))

    def _unit(self) -> Advice | None:
        """The observer spreads one sensor's error over the others, so the readings must show it."""
        model, said = self._model, dict[str, str]()
        y, r = self._sample.logged[:, : self._m], self._sample.r
        # Of a reading's level, the inputs may explain a part. The rest is left in the residuals.
        G, scale = steady_response(model), self._sigma
        off = scale * _solved(G * scale / scale[:, None], self._mean / scale)
        for i, (name, point) in enumerate(zip(model.outputs, model.offset("outputs"))):
            level, spread, sigma = float(y[:, i].mean()), float(y[:, i].std()), self._sigma[i]
            wide, due = float(r[:, i].std() / sigma), level - off[i]
            far = abs(due) > 10 * sigma and abs(off[i]) > max(10 * sigma, spread, abs(due - point))
            text = f"{name} reads about {level:.4g} where the model expects {due:.4g}"
            fits = (
                what
                for what, (gain, zero) in _CONVERSIONS.items()
                if abs(gain * due + zero - level) < 0.05 * abs(off[i])
            )
            if not (spread and np.ptp(y[:, i])):
                continue
            if far and (what := next(fits, None)):
                said[name] = f"{text}, as with {what}"
            elif far and level / due > 0 and _is_unit_factor(level / due):
                said[name] = f"{text}, a factor of {level / due:.3g}"
            elif wide > _GROSS**2 and spread > wide * sigma / 3:
                said[name] = f"the residual of {name} is {wide:.3g} times as large as the model's"
            elif max(wide, spread / sigma) < _GROSS**-2:
                said[name] = f"{name} moves {sigma / spread:.3g} times less than the model's noise"
        if not said:
            return None
        remedy = (
            "That suggests another unit, or another signal, and nothing is converted: convert the "
            "column. If it is right as it is, the model is for other conditions, so fit a new one"
        )
        found = listed(list(said.values()), 3)
        return Advice("unit", tuple(said), found, remedy, (self._commands.fit,))

    def _responses(self) -> Array:
        """From each logged column to the whitened residual, [column][lag][entry]."""
        model, width = self._model, self._sample.logged.shape[1]
        F = model.A - model.L @ model.C
        state = -np.hstack([model.L, model.B - model.L @ model.D])[:, :width]
        lags, size = [np.hstack([np.eye(self._m), -model.D])[:, :width]], abs(state).max(axis=0)
        while len(lags) < 100 and (abs(state).max(axis=0) > 1e-4 * size).any():
            lags.append(model.C @ state)
            state = F @ state
        return (self._T @ np.array(lags)).transpose(2, 0, 1)

    def _rounding(self) -> tuple[Advice | None, float]:
        """Rounding to q is noise of variance q^2 / 12. Also gives what it adds to r' S^-1 r."""
        names, found = self._model.outputs + self._model.inputs, []
        for name, q, response in zip(names, grids_of(self._model, self._sample), self._responses()):
            if q:
                _, sizes, axes = np.linalg.svd(response * q / math.sqrt(12), full_matrices=False)
                most, seen = sizes[0] ** 2, axes[0] @ self._moments @ axes[0]
                if most > 1 and seen > max(1.5, 0.2 * most):
                    found.append((float((sizes**2).sum()), name, q))
        if not found:
            return None, 0.0
        adds, sensors, steps = zip(*sorted(found, reverse=True))
        added, m = sum(adds), self._m
        grid = " to ".join(dict.fromkeys(f"{each:.4g}" for each in (min(steps), max(steps))))
        text = (
            f"{listed(sensors, _LISTED)} {'are' if found[1:] else 'is'} rounded to {grid}, more "
            f"coarsely than the model's noise allows. That alone adds about {added:.3g} to "
            f"r' S^-1 r, whose mean is {m} by design and {self._statistic:.3g} here"
        )
        remedy = (
            "Export the log with more digits; or fit the model again for this rounding, from the "
            "log that it was made from; or calibrate on a clean stretch of this one"
        )
        refit = ("fit", CLEAN_LOG, "--resolution", f"{steps[0]:.4g}")
        advice = Advice("rounding", sensors, text, remedy, (refit, self._commands.calibrate))
        return advice, added

    def _change(self) -> Advice | None:
        """Where a part of the log fits and another is far off, calibration would learn a fault."""
        sample = self._sample
        sizes = ((sample.r @ self._T.T) ** 2).sum(axis=1)
        rows = self._burst(sizes)
        if not len(rows := self._bad_parts(sizes) if rows is None else rows):
            return None
        sensors = self._blamed(sample.r[rows[sample.alarm[rows]]])
        first, last = sample.steps[rows[sample.alarm[rows]][[0, -1]]]
        where = f"from about step {first} to {last}" if last > first else f"at step {first}"
        found = f"a part of the log fits, but {where} the residuals are far larger"
        found += f", led by {listed(sensors, _LISTED)}" * bool(sensors)
        remedy = (
            "That is how a fault, an attack or a change of operation looks, so find out what "
            "happened there. To judge the model, leave it out with --from, --to or --labels"
        )
        if self._model.inputs:
            remedy += ". If the inputs moved there, a gain or a lag may be wrong: fit a new model"
            return Advice("change", sensors, found, remedy, (self._commands.fit,))
        return Advice("change", sensors, found, remedy)

    def _burst(self, sizes: Array) -> np.ndarray | None:
        """The one stretch, if there is such, without which the log fits."""
        m, alarm = self._m, self._sample.alarm
        climb = np.append(0, np.cumsum(np.minimum(sizes, 1e6 * m) - 1.5 * m - 2 * math.sqrt(m)))
        end = int((climb - np.minimum.accumulate(climb)).argmax())
        rows = np.arange(int(climb[: end + 1].argmin()), end)
        rest = np.delete(sizes, rows)
        if len(rest) < LEAST_ROWS or alarm[rows].sum() < (1 if m <= _FEW else LEAST_ROWS / 3):
            return None
        fits = rest.mean() < 1.1 * m + 2 * math.sqrt(2 * m / len(rest))
        return rows if fits and sizes[rows].sum() - m * len(rows) > 30 + 10 * m**0.5 else None

    def _bad_parts(self, sizes: Array) -> np.ndarray:
        """The rows of those parts of the log that alarm far more than its calmest."""
        parts = np.array_split(np.arange(len(sizes)), min(20, len(sizes) // LEAST_ROWS))
        means, alarms = (
            np.array([v[p].mean() for p in parts]) for v in (sizes, self._sample.alarm)
        )
        calm, usual = np.quantile(means, 0.1, method="lower"), alarms.min()
        bad = (means > calm * (1.5 + 1.5 / math.sqrt(self._m))) & (alarms > usual + 0.4)
        bad &= calm < 2 * self._m and usual < 0.2
        return np.flatnonzero(np.repeat(bad, list(map(len, parts))))

    def _offset(self) -> Advice | None:
        if np.linalg.norm(self._T @ self._mean) < _OFFSET:
            return None
        model, G = self._model, self._T @ steady_response(self._model)
        # Scaled so that a further sensor is named if it is off by as much as the least shift.
        sensors = self._blamed(self._mean[None] * 4 / _OFFSET)
        places = [model.outputs.index(name) for name in sensors]
        shifts = np.linalg.lstsq(G[:, places], self._T @ self._mean, rcond=None)[0]
        said = [
            f"{name} reads about {abs(shift):.3g} {'above' if shift > 0 else 'below'} the model"
            if np.linalg.norm(G[:, i]) > 1e-3 * np.linalg.norm(self._T[:, i])
            else f"the residual of {name} has a mean of {self._mean[i]:.3g}, as under a load"
            for name, i, shift in zip(sensors, places, shifts)
        ]
        remedy = (
            "The operating point has moved, or a sensor has a bias. If the readings are right and "
            "this stretch is clean, calibrate"
        )
        return Advice("offset", sensors, listed(said, 3), remedy, (self._commands.calibrate,))

    def _noise(self) -> Advice | None:
        """Each sensor's residual is judged by what the others do not explain of it."""
        own = self._T / np.linalg.norm(self._T, axis=0)
        ratios = ((self._z @ own) ** 2).mean(axis=0)
        least = max(1.05 + 4 * math.sqrt(2 / len(self._z)), 1 + (ratios.max() - 1) / 3)
        if not (order := [i for i in np.argsort(-ratios) if ratios[i] > least]):
            return None
        sensors = tuple(self._model.outputs[i] for i in order)
        found = f"the variance is up to {ratios.max():.3g} times the model's, in "
        found += listed(sensors, _LISTED)
        remedy = "The noise is larger than [noise] says. If this stretch is clean, calibrate"
        return Advice("noise", sensors, found, remedy, (self._commands.calibrate,))

    def _dynamics(self) -> Advice | None:
        now, before = (each - each.mean(axis=0) for each in (self._sample.r, self._sample.before))
        scale = np.linalg.norm(now, axis=0) * np.linalg.norm(before, axis=0)
        found = (now * before).sum(axis=0) / np.maximum(scale, 1e-300)
        law = self._model.residues
        designed = np.diag(law.C @ (law.F @ law.P @ law.C.T - law.L @ law.V)) / self._sigma**2
        off = abs(found - designed) * (scale > 1e-9 * len(now) * self._sigma**2)
        least = max(0.1, 4 / math.sqrt(len(now)), off.max() / 2)
        if not (order := [i for i in np.argsort(-off) if off[i] > least]):
            return None
        sensors = tuple(self._model.outputs[i] for i in order)
        text = (
            f"the residual of {listed(sensors, _LISTED)} follows its last value, with a "
            f"correlation of {found[order[0]]:.2f} where the model has "
            f"{round(float(designed[order[0]]), 2) + 0.0:.2f}"
        )
        remedy = (
            "The balance of process and sensor noise is off, which calibration mends; or else a "
            "gain, a lag or a delay is, which takes a new fit"
        )
        both = self._commands.calibrate, self._commands.fit
        return Advice("dynamics", sensors, text, remedy, both)

    def _is_held_out(self) -> bool:
        """Whether the threshold was set on a log, and does its job in this one."""
        model = self._model
        if not model.detectors or model.policy or self._sample.alarm.mean() > _USUAL_RATE:
            return False
        m, centred = self._m, ((self._T @ self._mean) ** 2).sum() < max(_OFFSET**2, self._m / 20)
        return bool(model.measured_far and centred and self._statistic < 2 * m)

    def _held_out(self) -> Advice:
        found = (
            f"{self._sample.alarm.mean():.2%} of settled clean steps alarm. The residuals are "
            "about the model's size, though not exactly Gaussian or white, as is usual in a plant"
        )
        remedy = (
            "A threshold from fit or --calibrate allows for that, so compare this rate with the "
            "one that you asked for, and not with the Gaussian one. If it is too high, calibrate"
        )
        return Advice("held_out", (), found, remedy, (self._commands.calibrate,))

    def _tails(self, failed: set[str]) -> Advice:
        alarms = self._sample.r[self._sample.alarm]
        sensors = self._blamed(alarms) if len(alarms) and "alarm_rate" in failed else ()
        found = "the residuals are about the model's size, but not quite Gaussian, centred or white"
        found += f"; the alarms come from {listed(sensors, _LISTED)}" * bool(sensors)
        remedy = (
            "A threshold from recorded residuals allows for that. Unless this one is from fit or "
            "--calibrate already, calibrate on a clean stretch"
        )
        return Advice("tails", sensors, found, remedy, (self._commands.calibrate,))


def _is_unit_factor(ratio: float) -> bool:
    ratio = max(ratio, 1 / ratio)
    return ratio > 5 or any(abs(ratio / each - 1) < 0.01 for each in _FACTORS)


def _solved(G: Array, mean: Array) -> Array:
    """Without the directions that the observer takes in whole, as for an integrator."""
    U, sizes, Vt = np.linalg.svd(G)
    seen = sizes > 1e-3
    return Vt[seen].T @ (U[:, seen].T @ mean / sizes[seen])
