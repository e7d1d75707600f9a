"""A detector's statistics: its false alarms, its detection rate, and the best trade of the two."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from ...models import Detector, InputError, Model, load_model, with_detector
from ...models.detectors import sampling
from ...models.detectors.bank import joint_rate
from ...models.detectors.base import AlarmRate, Method
from ...models.detectors.optimum import Objective, Optimum, optimum
from ...models.detectors.quadratic import QuadraticDetector
from ...models.detectors.registry import KINDS, parameter_names
from ...models.simulation.footprint import Footprint, footprint
from ...models.values import number, whole_number
from ..attacks.files import read_attack
from ..attacks.witness import Inputs

MAX_NONCENTRALITY = 1e9
MAX_L_MAX = 1001
SCALES = (1e-3, 1e3)


@dataclass(frozen=True)
class AttackRates:
    """The detector's view of one injection, step by step."""

    start: int
    """The first step with an injection. The summary covers the steps from here on."""
    noncentrality: tuple[float, ...]
    tpr: tuple[float, ...]
    clipped: bool
    """Whether an attacked input saturates, in which case the rates are approximate."""

    @property
    def mean_tpr(self) -> float:
        return math.fsum(self.tpr[self.start :]) / (len(self.tpr) - self.start)

    @property
    def peak_step(self) -> int:
        return max(range(self.start, len(self.tpr)), key=self.tpr.__getitem__)


@dataclass(frozen=True, eq=False)
class TuneResult:
    """A detector's operating point: its threshold, false-alarm rate and detection rate.

    Attributes
    ----------
    model, detector : Model, Detector
        What the figures are about: the optimum, if that was asked for. Of several, the first.
    far : float
        The long-run share of steps at which any detector alarms when there is no attack.
    own_rates : tuple of (float, float or None, str)
        For each of `model.detectors` by itself: that rate, its standard error and its method.
    far_method, far_error : str, float or None
        How that was found, and its standard error if it was simulated.
    tpr : float or None
        The chance of an alarm at a step. Under an attack from a file, its mean over the attack.
    noncentrality : float or None
        The statistic's, under a constant offset. Under an attack from a file, the largest.
    attack : AttackRates or None
        The same two figures at each step of an attack from a file.
    optimum : Optimum or None
        The best threshold for each window.
    run_length, scale : float or None
        The average run length from a statistic of 0 to an alarm, with residuals `scale` times as
        large. None if it is too long, or the kind has none.

    Examples
    --------
    >>> from stealthbound.verify import tune
    >>> round(tune("ttc", far=0.01).steps_between_false_alarms)
    100
    """

    model: Model
    detector: Detector
    far: float
    far_method: Method
    far_error: float | None = None
    tpr: float | None = None
    noncentrality: float | None = None
    attack: AttackRates | None = None
    optimum: Optimum | None = None
    scale: float | None = None
    run_length: float | None = None
    own_rates: tuple[AlarmRate, ...] = ()

    @property
    def several(self) -> bool:
        return len(self.model.detectors) > 1

    @property
    def threshold(self) -> float:
        return float(self.detector.threshold)

    @property
    def window(self) -> int | None:
        return self.detector.parameters.get("window")

    @property
    def steps_between_false_alarms(self) -> float:
        return 1 / self.far if self.far else math.inf

    @property
    def seconds_between_false_alarms(self) -> float:
        return self.steps_between_false_alarms * float(self.model.dt)

    @property
    def noncentrality_per_step(self) -> float | None:
        """d' S^-1 d of the constant offset."""
        if self.noncentrality is None or self.attack:
            return None
        return self.noncentrality / self.detector.steady_gain

    @property
    def tpr_method(self) -> Method | None:
        if self.tpr is None:
            return None
        if self.several:
            return "simulation"
        return (
            self.detector.stepwise_method(self.model.residues) if self.attack else self.far_method
        )

    def as_dict(self) -> dict[str, Any]:
        attack, best, several = self.attack, self.optimum, self.several
        parameters = {} if several else self.detector.parameters
        return {
            "model": self.model.name,
            "kind": "bank" if several else self.detector.kind,
            **{key: _finite(parameters.get(key)) for key in parameter_names()},
            "window": parameters.get("window"),
            "threshold": None if several else self.threshold,
            **_rate_fields(
                AlarmRate(self.far, self.far_error, self.far_method), float(self.model.dt)
            ),
            "detectors": [
                each.as_dict(self.model.outputs) | _rate_fields(rate, float(self.model.dt))
                for each, rate in zip(self.model.detectors, self.own_rates)
            ],
            "white": self.model.white,
            "chi_squared": self.far_method == "chi-squared",
            "tpr": self.tpr,
            "tpr_method": self.tpr_method,
            "noncentrality": self.noncentrality,
            "noncentrality_per_step": self.noncentrality_per_step,
            "scale": self.scale,
            "run_length": self.run_length,
            "attack": attack
            and {
                "start": attack.start,
                "noncentrality": list(attack.noncentrality),
                "tpr": list(attack.tpr),
                "peak_step": attack.peak_step,
                "peak_tpr": attack.tpr[attack.peak_step],
                "clipped": attack.clipped,
            },
            "optimum": best
            and {
                **asdict(best.goal),
                "objective": best.best.objective,
                "windows": [asdict(each) for each in best.candidates],
            },
        }


def tune(
    model: Model | str | Path,
    *,
    noncentrality: float | None = None,
    attack: Inputs | str | Path | None = None,
    index: int = 1,
    optimise: bool = False,
    w1: float | None = None,
    w2: float | None = None,
    eps: float | None = None,
    l_max: int | None = None,
    scale: float | None = None,
    **detector: Any,
) -> TuneResult:
    """A detector's false-alarm rate (FAR) and detection rate (TPR), or its best settings.

    With several detectors, the rates are those at which any of them alarms.

    Parameters
    ----------
    model : Model, str or Path
        A model, its file, or a bundled name.
    noncentrality : float, optional
        Detect the constant offset to the residuals that gives the statistic this non-centrality.
    attack : Inputs, str or Path, optional
        Detect these injections instead.
    index : int
        Which attack, from 1, if the file lists several.
    optimise : bool
        Hold the attack fixed, and maximise w1 TPR - w2 FAR over the window and the threshold.
    w1, w2, eps, l_max : optional
        The weights (1 and 1), and the limits FAR < eps (0.05) and window < l_max (11).
    scale : float, optional
        Multiplies the residuals' standard deviation in the run length, for a kind that has one.
    **detector
        The keywords of `with_detector`.

    Returns
    -------
    TuneResult

    Examples
    --------
    >>> from stealthbound.verify import tune
    >>> result = tune("ttc", window=1, far=0.05, noncentrality=9)
    >>> round(result.threshold, 2), round(result.tpr, 2)
    (3.84, 0.85)
    """
    model = with_detector(load_model(model), **detector)
    if model.detector is None:
        kinds = _kinds(lambda kind: kind.kind != "filter")  # Its taps have no flag.
        raise InputError(
            f"{model.source}: there is no detector to tune. "
            f"Add --detector {kinds}, with --threshold or --far."
        )
    if model.W is None or model.V is None:
        raise InputError(
            f"{model.source}: noise: a false-alarm rate needs the covariances process (or input) "
            "and sensor. Add them to [noise]."
        )
    asked = {"--noncentrality": noncentrality, "--optimise": optimise or None, "--scale": scale}
    for flag in (flag for flag, value in asked.items() if value is not None):
        if model.more_detectors:
            raise InputError(
                f"{flag}: applies to one detector, and {model.source} has {len(model.detectors)}. "
                "Put one in their place with --detector. --attack works on them all."
            )
    goal = _goal(optimise, w1=w1, w2=w2, eps=eps, l_max=l_max)
    if scale is not None:
        if not model.detector.has_run_length:
            kinds = _kinds(lambda kind: kind.has_run_length)
            raise InputError(
                f"--scale: applies to {kinds}. Add --detector {kinds}, or leave it out."
            )
        scale = _within(scale, "--scale", *SCALES)
    offset = _offset(model, noncentrality, attack, index)
    best = None
    if goal:
        model, offset, best = _optimised(model, goal, offset)
    return replace(_detected(_quiet(model, scale), offset), optimum=best)


def _quiet(model: Model, scale: float | None) -> TuneResult:
    detector, residues = model.detector, model.residues
    assert detector
    own = tuple(each.own_rate(residues) for each in model.detectors)
    far, error, method = joint_rate(model.detectors, residues) if own[1:] else own[0]
    result = TuneResult(model, detector, far, method, error, own_rates=own)
    if result.several or not detector.has_run_length:
        return result
    scale = scale or 1.0
    return replace(result, scale=scale, run_length=detector.run_length(residues, scale))


def _detected(quiet: TuneResult, offset: Footprint | float | None) -> TuneResult:
    detector, residues = quiet.detector, quiet.model.residues
    if offset is None:
        return quiet
    if not isinstance(offset, Footprint):
        tpr = detector.steady_rate(residues, offset)
        return replace(quiet, tpr=tpr, noncentrality=offset)
    if quiet.several:
        shifts = ((offset.offsets @ residues.whitener.T) ** 2).sum(axis=1)
        rates = sampling.stepwise_rates(quiet.model.detectors, residues, offset.offsets)
    else:
        shifts, rates = detector.stepwise_rates(residues, offset.offsets)
    steps = AttackRates(offset.start, tuple(shifts.tolist()), tuple(rates.tolist()), offset.clipped)
    return replace(quiet, tpr=steps.mean_tpr, noncentrality=float(shifts.max()), attack=steps)


def _optimised(
    model: Model, goal: Objective, offset: Footprint | float | None
) -> tuple[Model, Footprint | float, Optimum]:
    """The model with the best detector, the same attack as that detector sees it, and the table."""
    if not (isinstance(own := model.detector, QuadraticDetector) and _has_window(type(own))):
        kinds = _kinds(_has_window)
        raise InputError(f"--optimise: chooses the window of {kinds}. Add --detector {kinds}.")
    if offset is None:
        raise InputError("--optimise: needs an attack to detect. Add --noncentrality or --attack.")

    def rate(detector: QuadraticDetector) -> Callable[[float], float]:
        if isinstance(offset, Footprint):
            law = detector.stepwise_law(model.residues, offset.offsets)
            start = offset.start
            return lambda threshold: float(law.tail(threshold)[start:].mean())
        law = detector.steady_law(model.residues, offset * detector.steady_gain / own.steady_gain)
        return lambda threshold: float(law.tail(threshold).min())

    found = optimum(goal, own, model.residues, rate)
    window, threshold = found.best.window, found.best.threshold
    gain = replace(own, window=window).steady_gain
    seen = offset if isinstance(offset, Footprint) else offset * gain / own.steady_gain
    return with_detector(model, window=window, threshold=threshold), seen, found


def _has_window(kind: type[Detector]) -> bool:
    return issubclass(kind, QuadraticDetector) and "window" in kind.parameter_names()


def _kinds(wanted: Callable[[type[Detector]], bool]) -> str:
    *first, last = (name for name, kind in KINDS.items() if wanted(kind))
    return f"{', '.join(first)} or {last}" if first else last


def _offset(
    model: Model, noncentrality: float | None, attack: Inputs | str | Path | None, index: int
) -> Footprint | float | None:
    if noncentrality is not None:
        if attack is not None:
            raise InputError("--noncentrality, --attack: found both. Give one.")
        return _within(noncentrality, "--noncentrality", 0, MAX_NONCENTRALITY)
    if attack is None:
        return None
    if not isinstance(attack, Inputs):
        attack = read_attack(attack, model, whole_number(index, "--index"))
    return footprint(model, attack.sensor_attack, attack.actuator_attack, attack.x0, attack.xhat0)


def _goal(optimise: bool, **settings: Any) -> Objective | None:
    given = {key: value for key, value in settings.items() if value is not None}
    if not optimise:
        for key in given:
            flag = f"--{key.replace('_', '-')}"
            raise InputError(f"{flag}: applies to --optimise. Add that, or leave it out.")
        return None
    goal = Objective(**given)
    w1, w2 = _within(goal.w1, "--w1", 0, 1), _within(goal.w2, "--w2", 0, 1)
    if not w1 and not w2:
        raise InputError("--w1, --w2: both are 0. Give weights from 0 to 1, one of them above 0.")
    eps = _within(goal.eps, "--eps", 1e-100, 1)
    return Objective(w1, w2, eps, whole_number(goal.l_max, "--l-max", least=2, most=MAX_L_MAX))


def _within(value: object, flag: str, low: float, high: float) -> float:
    if not low <= (found := float(number(value, flag))) <= high:
        raise InputError(f"{flag}: found {found:g}. Give a number from {low:g} to {high:g}.")
    return found


def _rate_fields(rate: AlarmRate, dt: float) -> dict[str, Any]:
    steps = 1 / rate.value if rate.value else math.inf
    return {
        "far": rate.value,
        "far_method": rate.method,
        "far_error": rate.error,
        "steps_between_false_alarms": _finite(steps),
        "seconds_between_false_alarms": _finite(steps * dt),
    }


def _finite(value: Any) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
