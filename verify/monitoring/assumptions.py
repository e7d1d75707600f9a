"""Tests of what a certificate assumes about the residuals, from sums gathered block by block."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.special import betainc, betaincinv, chdtrc

from ...models import InputError, Model
from ...models.adaptive import Flags
from ...models.linalg import Array, spectral_radius
from ...models.stats.filters import LinearFilter
from ...models.stats.residuals import ResidualLaw

LEVEL = 1e-3
"""A test fails where its p-value is below this and the departure is not negligible."""
NEGLIGIBLE = 0.05
"""In standard deviations, as a share of a variance or a rate, or as a correlation. A long log
makes the least departure significant."""
GROSS = {"mean": 0.5, "covariance": 2.0, "whiteness": 0.5, "alarm_rate": 3.0}
"""A test that does not fail passes only if the log rules out a departure this large: in standard
deviations, as a factor either way on a variance or a rate, or as a correlation."""
_DOUBT, _ERRORS = 0.05, 1.645
"""The chance that is left when a departure is ruled out, and as many standard errors."""
LAGS, LEAST_STEPS = 10, 50
NAMES = ("mean", "covariance", "whiteness", "alarm_rate")


@dataclass(frozen=True)
class Finding:
    name: str
    status: Literal["consistent", "violated", "inconclusive", "untested"]
    detail: str
    value: float | None = None
    """The mean's size in standard deviations; the variance ratio furthest from 1; the largest
    correlation; or the share of steps with an alarm."""
    p_value: float | None = None
    conservative: bool = False
    """It fails on the quiet side alone: less variance, or fewer alarms, than the model gives."""


def _judged(
    name: str, p: float, departure: float, most: float, value: float, detail: str
) -> Finding:
    """`most` is the largest departure that the log leaves possible, on the scale of GROSS."""
    status = "violated" if p < LEVEL and departure > NEGLIGIBLE else "consistent"
    if status == "consistent" and not most <= GROSS[name]:
        status = "inconclusive"
        detail += "; the log is too short or too erratic to rule out a large departure"
    return Finding(name, status, detail, float(value), float(p))


def excuse(model: Model) -> str | None:
    """What the model allows, beside its noise, that moves the residuals with no fault or attack."""
    loads = [name for name, ends in zip(model.disturbances, model.disturbance) if any(ends)]
    ranged = [each.name for each in model.family.parameters] if model.family else []
    causes = {"disturbances that nobody measures": loads, "ranges of parameters": ranged}
    found = [f"{what} ({', '.join(names)})" for what, names in causes.items() if names]
    return " and ".join(found) or None


def excused(finding: Finding) -> Finding:
    """The finding for a model with an `excuse`. That adds to the residuals, so it does not explain
    a variance that is too small."""
    quiet = finding.name == "covariance" and (finding.value or 0) < 1
    if finding.status != "violated" or quiet:
        return finding
    return replace(finding, status="inconclusive", detail=f"{finding.detail}; not by noise alone")


class ResidualTests:
    """Under the model, z = S^-1/2 r is white with unit covariance if L is the Kalman gain G.

    For another L the tests are on the Kalman innovations r - C d, which are white exactly when r
    has the law that the model gives it. Here d+ = (A - G C) d + (G - L) r.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._correction, self.radius = model, None, 0.0
        self._obstacle = "the model states no noise covariances" if model.S is None else ""
        m = len(model.outputs)
        self._whitener = np.eye(m)
        if not self._obstacle:
            law = model.residues
            try:
                law = law if law.white else self._kalman(law)
            except (ValueError, np.linalg.LinAlgError):
                self._obstacle = "L is not the Kalman gain, and the model has none to compare with"
            self._whitener = law.whitener
        self.forget()

    def forget(self) -> None:
        """Leave out the steps that were added so far."""
        m = len(self._whitener)
        self.steps, self._centre, self._total = 0, np.zeros(m), np.zeros(m)
        self._products, self._pairs = np.zeros((LAGS + 1, m, m)), np.zeros(LAGS + 1)
        self._past, self._past_used = np.zeros((LAGS, m)), np.zeros(LAGS, dtype=bool)

    def _kalman(self, law: ResidualLaw) -> ResidualLaw:
        A, C = law.A, law.C
        P = solve_discrete_are(A.T, C.T, law.W, law.V)
        G = np.linalg.solve(C @ P @ C.T + law.V, C @ P @ A.T).T
        kalman = ResidualLaw(A, C, G, law.W, law.V)
        if (radius := spectral_radius(kalman.F)) >= 1 - 1e-9:
            raise ValueError
        self.radius, self._correction = radius, (LinearFilter(kalman.F), G - law.L)
        return kalman

    def whitened(self, r: Array) -> Array:
        """z for the next block."""
        if self._correction:
            d, gain = self._correction
            r = r - d.before(r @ gain.T) @ self._model.C.T
        return r @ self._whitener.T

    def add(self, z: Array, used: Flags) -> None:
        if not self.steps and used.any():
            self._centre = z[used].mean(axis=0)  # So that a large mean costs no digits.
        z = np.vstack([self._past, np.where(used[:, None], z - self._centre, 0)])
        used = np.concatenate([self._past_used, used])
        self.steps += int(used[LAGS:].sum())
        self._total += z[LAGS:].sum(axis=0)
        for lag in range(LAGS + 1):
            earlier = slice(LAGS - lag, len(z) - lag)
            self._products[lag] += z[LAGS:].T @ z[earlier]
            self._pairs[lag] += np.count_nonzero(used[LAGS:] & used[earlier])
        self._past, self._past_used = z[-LAGS:], used[-LAGS:]

    def findings(self) -> list[Finding]:
        n, m = self.steps, len(self._total)
        obstacle, least = self._obstacle, max(LEAST_STEPS, 10 * m)
        if not obstacle and n < least:
            obstacle = f"{n} steps are left once the estimate has settled, and it takes {least}"
        if not obstacle and not np.isfinite(self._products).all():
            obstacle = "the residuals overflow"
        if obstacle:
            return [Finding(name, "untested", obstacle) for name in NAMES[:3]]
        drift = self._total / n
        moments = self._products / np.maximum(self._pairs, 1)[:, None, None]
        moments -= np.outer(drift, drift)
        ratios, axes = np.linalg.eigh(moments[0])
        live = ratios > 1e-12 * max(ratios[-1], 1)
        if not live.all():
            flat = "some residual hardly varies beside the rest, or beside S"
            detail = f"{flat}: a constant signal, a stuck sensor, or no noise"
            detail += f"; the others have up to {ratios[-1]:.3g} times S" * bool(live.any())
            covariance = Finding("covariance", "violated", detail, 0.0, 0.0)
            if not live.any():
                untested = Finding("mean", "untested", flat)
                return [untested, covariance, replace(untested, name="whiteness")]
        else:
            covariance = self._covariance(ratios)
        # Chance alone spreads the ratios up to the edge of Marchenko and Pastur's law.
        quiet = ratios[-1] < (1 + NEGLIGIBLE) * (1 + (math.sqrt(m) + 2) / math.sqrt(n)) ** 2
        if covariance.status == "violated" and quiet and (covariance.value or 0) < 1:
            covariance = replace(covariance, conservative=True)
        unit = axes[:, live] / np.sqrt(ratios[live])
        correlations = unit.T @ moments[1:] @ unit
        return [
            self._mean(self._centre + drift, unit, correlations, ratios[-1]),
            covariance,
            self._whiteness(correlations),
        ]

    def _mean(self, mean: Array, unit: Array, correlations: Array, variance: float) -> Finding:
        """Hotelling's test, with the variance widened for any correlation between steps."""
        summed = np.tensordot(1 - np.arange(1, LAGS + 1) / (LAGS + 1), correlations, 1)
        widening = 1 + max(np.linalg.eigvalsh(summed + summed.T)[-1], 0)
        p = chdtrc(unit.shape[1], self.steps * ((mean @ unit) ** 2).sum() / widening)
        size = float(np.linalg.norm(mean))
        most = size + _ERRORS * math.sqrt(variance * widening / self.steps)
        detail = f"it is {size:.3g} standard deviations from zero"
        return _judged("mean", p, size, most, size, detail)

    def _covariance(self, ratios: Array) -> Finding:
        """The likelihood-ratio test."""
        m = len(ratios)
        p = chdtrc(m * (m + 1) / 2, (self.steps - 1) * (ratios - np.log(ratios) - 1).sum())
        worst = ratios[abs(np.log(ratios)).argmax()]
        span = f"{ratios[0]:.3g}" + (f" to {ratios[-1]:.3g}" if m > 1 else "")
        detail = f"the variance is {span} times the model's"
        most = max(worst, 1 / worst) * math.exp(_ERRORS * math.sqrt(2 / self.steps))
        return _judged("covariance", p, abs(worst - 1), most, worst, detail)

    def _whiteness(self, correlations: Array) -> Finding:
        """The Ljung-Box test, in Hosking's form for several signals."""
        p = chdtrc(correlations.size, self._pairs[1:] @ (correlations**2).sum(axis=(1, 2)))
        sizes = np.linalg.norm(correlations, 2, axis=(1, 2))
        detail = f"the largest correlation is {sizes.max():.2g}, at lag {sizes.argmax() + 1}"
        if self._correction:
            detail += ", beyond what an L that is not the Kalman gain explains"
        # Gaps can leave few pairs of steps at some lag, or none.
        most = (sizes + _ERRORS / np.sqrt(np.maximum(self._pairs[1:], 1))).max()
        return _judged("whiteness", p, sizes.max(), most, sizes.max(), detail)


def alarm_rate(model: Model, alarms: int, steps: int) -> Finding:
    """A two-sided binomial test, on as many independent steps as the log is worth."""
    if model.policy or model.envelope:
        why = "a trained detector has no designed rate; compare with what evaluate measures"
        return Finding("alarm_rate", "untested", why, alarms / steps if steps else None)
    if not model.detectors:
        return Finding("alarm_rate", "untested", "there is no detector")
    if steps < LEAST_STEPS:
        why = f"{steps} steps are left once the detector has settled, and it takes {LEAST_STEPS}"
        return Finding("alarm_rate", "untested", why)
    rate, measured = alarms / steps, model.measured_far
    try:
        # Of an interval, the end that is easiest to square with this log.
        designed = (
            min(max(rate, float(measured[0])), float(measured[1]))
            if measured
            else model.false_alarm_rate
        )
    except InputError as error:
        return Finding("alarm_rate", "untested", str(error).rstrip("."), alarms / steps)
    cluster = _cluster(model)
    k, rest = alarms / cluster, (steps - alarms) / cluster
    above = betainc(k, rest + 1, designed) if k else 1.0
    below = betainc(rest, k + 1, 1 - designed) if rest else 1.0
    departure = abs(rate / designed - 1) if designed else math.inf if rate or not measured else 0.0
    detail = f"{100 * rate:.3g}% of settled steps, against {100 * designed:.3g}% by design"
    if measured:
        ends = " to ".join(f"{float(100 * each):.3g}%" for each in measured)
        detail = f"{100 * rate:.3g}% of settled steps, against {ends} where the threshold was set"
        designed = designed or float(measured.high)
    # Clopper and Pearson's limits.
    low = betaincinv(k, rest + 1, _DOUBT) if k else 0.0
    high = betaincinv(k + 1, rest, 1 - _DOUBT) if rest else 1.0
    most = max(high / designed, designed / low) if designed and low else math.inf
    found = _judged("alarm_rate", min(2 * above, 2 * below, 1), departure, most, rate, detail)
    return replace(found, conservative=found.status == "violated" and rate < designed)


def designed_rate(model: Model) -> float:
    """The false-alarm rate with Gaussian noise, or 0 if the model does not give it."""
    try:
        return model.false_alarm_rate
    except InputError:
        return 0.0


def _cluster(model: Model) -> float:
    """About the most by which correlation between alarms widens the variance of their count."""
    memory = max((each.correlation_time for each in model.detectors), default=1.0)
    if model.white:
        return memory
    m = len(model.outputs)
    lags = max(2, min(100, 1000 // m))
    later = model.residues.window_covariance(lags)[m:, :m].reshape(-1, m, m)
    return memory * float(1 + 2 * np.linalg.norm(later, 2, axis=(1, 2)).sum())
