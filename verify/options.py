"""From a model and the shared options to the exact loop that a question is about."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack, get_args

from ..models import (
    InputError,
    Model,
    NoiseMode,
    load_model,
    with_authentication,
    with_detector,
    with_protected,
)
from ..models.adaptive import DetectorPolicy
from ..models.detectors.kinds import DETECTOR_OPTIONS
from ..models.errors import suggest
from ..models.network import Network
from ..models.overrides import with_margin
from ..models.values import positive, texts, whole_number
from ..proofs.kernel.claims import Claim, Proof
from ..proofs.kernel.exact import decimal
from ..proofs.kernel.limits import MOST_STEPS
from ..proofs.kernel.loop import Loop
from ..proofs.kernel.risk import risk as risk_of
from .engine import Budget, Engine, Progress
from .engine_choice import certifying_engine, smt_engine
from .exact_loop import exact_loop
from .network_options import with_networks
from .risk import confidence, expected_bounds, kappa_for

EngineName = Literal["auto", "conic", "smt"]
DEFAULT_TIMEOUT = 300.0
_SMT_OVER_RANGES = (
    "with ranges of parameters, the smt engine only looks for attacks on single plants; every "
    "bound is the conic engine's"
)
MODEL_OPTIONS = (*DETECTOR_OPTIONS, "protect", "authenticate", "margin")


class Options(TypedDict, total=False):
    """The keyword options that the questions share. None, like leaving one out, gives the default.

    Parameters
    ----------
    horizon : int or "inf"
        N, the last step covered. Default: the model's. "inf" needs noise "none" or "bounded".
    noise : {"gaussian", "bounded", "none"}
        The process noise w and the sensor noise v: normal with the model's covariances (the
        default), anywhere within the model's bounds, or zero.
    risk : float
        Under Gaussian noise, the probability allowed for a proved bound to fail. Default: 1e-6.
    sigmas : float
        In place of `risk`: kappa, the number of standard deviations of noise that a bound covers.
    detector : {"chi2", "cusum", "mewma", "bound", "cusum-abs", "cusum-signed", "none"}
        The residual detector, in place of the model's. Another kind keeps the false-alarm rate.
    window : int
        The number of steps that the chi-squared statistic sums over.
    threshold : float
        The value of the statistic at or above which the detector alarms.
    far : float
        In place of `threshold`: the false-alarm rate per step from which it is derived.
    bias : float
        What CUSUM subtracts at each step.
    beta : float
        MEWMA's weight on the newest residual.
    protect : sequence of str
        Sensors and actuators to take away from the attacker.
    authenticate : sequence of str
        Schedules in place of the model's. "position=2/10" makes 2 steps in every 10 authentic.
    controller : Network, str or Path
        A neural network, or its file, that gives u from the estimate in place of -K xhat.
    detector_policy : DetectorPolicy, str or Path
        A learned detector, its file or a run folder, in place of the fixed detector. One that has
        a shield of its own brings it along.
    scaling, detector_scaling : str, Path or a sequence of them
        The normalisation that each network was trained under, to be folded into its weights:
        "none", "env", "physical", VecNormalize's file, or a TOML file of offsets and scales.
    shield : bool
        Add fixed limits to the learned detector's alarms, so that a certificate holds whatever
        its network does. A shield of its own is kept as it is.
    engine : {"auto", "conic", "smt"}
        Default: "auto", which is conic optimisation, because its "safe" comes with a certificate.
    solver : {"z3", "cvc5"}
        What the "smt" engine runs. Default: "z3".
    timeout : float
        Seconds for the whole question, checking included. Default: 300.
    out : str or Path
        The folder for proof files. Default: nothing is written.
    smtlib : bool
        Also write the question to `out`, as SMT-LIB.
    progress : callable
        Called as ``progress(stage, done, total)`` during the work.

    Examples
    --------
    >>> from stealthbound.verify import Options, certify
    >>> options = Options(horizon=3, noise="none", threshold=4)
    >>> print(certify("ttc", **options).verdict)
    safe
    """

    horizon: int | float | str | None
    noise: NoiseMode | None
    risk: float | None
    sigmas: float | None
    detector: str | None
    window: int | None
    threshold: float | Fraction | None
    far: float | None
    bias: float | None
    beta: float | None
    protect: Sequence[str] | None
    authenticate: Sequence[str] | None
    controller: Network | str | Path | None
    detector_policy: DetectorPolicy | str | Path | None
    scaling: str | Path | Sequence[str | Path] | None
    detector_scaling: str | Path | Sequence[str | Path] | None
    shield: bool | None
    engine: EngineName | None
    solver: Literal["z3", "cvc5"] | None
    timeout: float | None
    out: str | Path | None
    smtlib: bool | None
    progress: Progress | None


@dataclass(frozen=True)
class Setting:
    """A question's model and options, checked and with defaults filled in, by `resolve_options`.

    Attributes
    ----------
    model : Model
        With the options that change it applied.
    horizon : int
        The last step covered.
    noise : {"gaussian", "bounded", "none"}
    risk, sigmas : Fraction or None
        Under Gaussian noise exactly one is set; see `Options`.
    engine : Engine
    engine_name : {"conic", "smt"}
        The one that proves the bounds.
    budget : Budget
        The time limit, which is already running.
    overrides : mapping
        How the question differs from the model file, as a proof records it.
    out : Path or None
        The folder for proof files.
    smtlib : bool
        Whether to write the question there too.
    notes : tuple of str
        The model's doubts, and what was assumed in reading a network.
    forever : bool
        The question is about all time. `horizon` is then set by the search.

    Examples
    --------
    >>> from stealthbound.verify.options import resolve_options
    >>> setting = resolve_options("ttc", noise="none").changed(threshold=4)
    >>> print(setting.loop().detector.threshold)
    4
    """

    model: Model
    horizon: int
    noise: NoiseMode
    risk: Fraction | None
    sigmas: Fraction | None
    engine: Engine
    engine_name: str
    budget: Budget
    overrides: Mapping[str, Any]
    out: Path | None
    smtlib: bool
    notes: tuple[str, ...] = ()
    forever: bool = False

    def changed(self, **changes: Any) -> "Setting":
        """The setting with more of the options that change the model. The time limit is shared."""
        if "detector" in changes:
            stale = DETECTOR_OPTIONS
        else:
            stale = ("threshold", "far") if {"threshold", "far"} & changes.keys() else ()
        overrides = {key: value for key, value in self.overrides.items() if key not in stale}
        overrides |= {key: _recorded(value) for key, value in changes.items()}
        return replace(self, model=overridden(self.model, changes), overrides=overrides)

    def afresh(self) -> "Setting":
        """The setting with its time limit counted from now."""
        return replace(self, budget=Budget(self.budget.seconds, self.budget.report))

    def statement(self, loop: Loop, claim: Claim, count: int | None = None) -> Proof:
        """A claim about the loop, with no evidence yet. `count` is as for `loop`."""
        risk = self.risk
        if self.sigmas:
            risk = risk_of(self.sigmas, self._count(loop, count))
        return Proof(
            loop, self.horizon, claim, risk=risk, overrides=self.overrides, forever=self.forever
        )

    def loop(self, count: int | None = None) -> Loop:
        """The exact loop, with a kappa that lets `count` dual bounds meet the risk.

        The default count is a bound for each face, at each step, in each phase.
        """
        loop = self._exact
        if self.risk is None:
            return loop
        kappa = kappa_for(self.risk, self._count(loop, count))
        return replace(loop, noise=replace(loop.noise, kappa=kappa))

    @cached_property
    def _exact(self) -> Loop:
        """Made once: for a large plant or network it takes seconds."""
        return exact_loop(self.model, self.noise, self.sigmas or Fraction(1))

    def _count(self, loop: Loop, count: int | None) -> int:
        return self.dual_bounds(len(loop.faces)) if count is None else count

    def dual_bounds(self, rows: int) -> int:
        """How many a proof about so many rows is expected to rest on."""
        return expected_bounds(self._exact, self.horizon, rows)


def resolve_options(model: Model | str | Path, **options: Unpack[Options]) -> Setting:
    """Load the model, check the options against it, and start the clock.

    Parameters
    ----------
    model : Model, str or Path
        The loop: a `Model`, a model file, or a bundled name such as "ttc".
    **options
        Any of `Options`.

    Returns
    -------
    Setting

    Raises
    ------
    InputError
        If an option is unknown, out of range, or at odds with another.

    Examples
    --------
    >>> from stealthbound.verify.options import resolve_options
    >>> setting = resolve_options("ttc", horizon=10)
    >>> setting.horizon, setting.noise, float(setting.risk)
    (10, 'gaussian', 1e-06)
    """
    given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
    for key in given.keys() - Options.__annotations__.keys():
        raise InputError(f"{key}: unknown option. {suggest(key, list(Options.__annotations__))}")
    changes = {key: given[key] for key in MODEL_OPTIONS if key in given and given[key] != []}
    seconds = given.get("timeout", DEFAULT_TIMEOUT)
    seconds = math.inf if seconds == math.inf else float(positive(seconds, "--timeout"))
    budget = Budget(seconds, given.get("progress"))
    model = overridden(load_model(model), changes)
    model, networks, notes = with_networks(model, given, budget)
    forever = (last := horizon_of(model, given.get("horizon"))) == math.inf
    horizon = 0 if forever else int(last)
    noise = choice(given.get("noise", "gaussian"), "--noise", get_args(NoiseMode))
    risk, sigmas = confidence(given, noise)
    name = choice(given.get("engine", "auto"), "--engine", get_args(EngineName))
    if forever and model.policy:
        raise InputError("--horizon inf: does not cover a detector policy. Give a number of steps.")
    if forever and (noise == "gaussian" or name == "smt" or given.get("smtlib")):
        raise InputError(
            "--horizon inf: needs --noise none or bounded, as Gaussian noise passes any limit in "
            "the end, and works with neither --engine smt nor --smtlib."
        )
    if model.family and given.get("smtlib"):
        raise InputError(
            f"--smtlib: {model.source} has ranges of parameters, and a query is about one plant. "
            "Take the ranges out of [parameters], or leave --smtlib out."
        )
    if model.family and name == "smt":
        notes.append(_SMT_OVER_RANGES)
    overrides: dict[str, Any] = {}
    if horizon != model.horizon:
        overrides["horizon"] = "inf" if forever else horizon
    overrides |= {"noise": noise} | {key: _recorded(value) for key, value in changes.items()}
    return Setting(
        model=model,
        horizon=horizon,
        noise=noise,
        risk=risk,
        sigmas=sigmas,
        engine=_engine(name, given.get("solver"), model),
        engine_name="smt" if name == "smt" and not model.family else "conic",
        budget=budget,
        overrides=overrides | networks,
        out=Path(given["out"]) if "out" in given else None,
        smtlib=bool(given.get("smtlib")),
        forever=forever,
        notes=(*model.doubts, *notes),
    )


def horizon_of(model: Model, given: int | float | str | None) -> float:
    """The last step to cover: a whole number, or inf."""
    if (horizon := model.horizon if given is None else given) is None:
        raise InputError(f"{model.source}: horizon: missing. Add it, or pass --horizon.")
    if horizon in ("inf", math.inf):
        return math.inf
    if isinstance(horizon, str):
        if not re.fullmatch(r"-?[0-9]{1,12}", horizon):
            raise InputError(f"--horizon: found {horizon!r}. Give a whole number of steps, or inf.")
        horizon = int(horizon)
    return whole_number(horizon, "--horizon", least=0, most=MOST_STEPS)


def overridden(model: Model, changes: Mapping[str, Any]) -> Model:
    """The model with another detector, protected channels or authentication.

    Parameters
    ----------
    model : Model
    changes : mapping
        Of `Options`, it reads `detector`, `window`, `bias`, `beta`, `threshold`, `far`, `protect`
        and `authenticate`. It also reads what `design` records: `threshold_factor` and `margin`.

    Returns
    -------
    Model

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.verify.options import overridden
    >>> overridden(load_model("ttc"), {"window": 3}).detector.window
    3
    """
    model = with_detector(
        model, **{key: changes[key] for key in DETECTOR_OPTIONS if key in changes}
    )
    model = with_protected(model, texts(changes.get("protect", [])))
    model = with_margin(model, changes["margin"]) if "margin" in changes else model
    for text in texts(changes.get("authenticate", [])):
        if not (match := re.fullmatch(r"(.+)=([0-9]{1,9})/([0-9]{1,9})", text)):
            raise InputError(
                f"--authenticate: found {text!r}. Write SENSOR=STEPS/PERIOD, as in position=2/10."
            )
        model = with_authentication(model, match[1], int(match[2]), int(match[3]), "--authenticate")
    return model


def _recorded(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return texts(value)
    return value if isinstance(value, str | int | Fraction) else decimal(value)


def choice(value: Any, flag: str, allowed: Sequence[str]) -> Any:
    """Check that an option has one of its allowed values.

    Parameters
    ----------
    value : object
    flag : str
        The option's name, for the message.
    allowed : sequence of str

    Returns
    -------
    object
        `value` itself.

    Raises
    ------
    InputError
        If it is not allowed. The message suggests the nearest value that is.

    Examples
    --------
    >>> from stealthbound.verify.options import choice
    >>> choice("smt", "--engine", ("conic", "smt"))
    'smt'
    """
    if value not in allowed:
        raise InputError(f"{flag}: found {value!r}. {suggest(str(value), allowed)}")
    return value


def _engine(name: str, solver: str | None, model: Model) -> Engine:
    if name != "smt":
        if solver:
            raise InputError(
                "--solver: applies to the smt engine. Add --engine smt, or leave it out."
            )
        return certifying_engine(model)
    return smt_engine(model, choice(solver or "z3", "--solver", ("z3", "cvc5")))
