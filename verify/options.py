"""From a model and the shared options to the exact loop that a question is about."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from statistics import NormalDist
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
from ..models.errors import suggest
from ..models.network import Network
from ..models.values import positive, whole_number
from ..proofs.kernel.claims import Claim, Proof
from ..proofs.kernel.exact import decimal
from ..proofs.kernel.limits import MOST_STEPS
from ..proofs.kernel.loop import Loop
from ..proofs.kernel.risk import risk as risk_of
from .engine import Budget, Engine, Progress
from .exact_loop import exact_loop

EngineName = Literal["auto", "conic", "smt"]
DEFAULT_RISK = Fraction(1, 10**6)
DEFAULT_TIMEOUT = 300.0
DETECTOR_OPTIONS = ("detector", "window", "bias", "beta", "threshold", "far")
NETWORK_OPTIONS = ("controller", "detector_policy", "shield")
SCALING_OPTIONS = {"controller": "scaling", "detector_policy": "detector_scaling"}
_OURS = ("run", "arrays")
"""Networks that are in the model's units by definition."""
MODEL_OPTIONS = (*DETECTOR_OPTIONS, "protect", "authenticate")


class Options(TypedDict, total=False):
    """What every question takes. None, like leaving one out, gives the default."""

    horizon: int | float | str | None
    """The last step covered, or inf for all time. Default: the model's."""
    noise: NoiseMode | None
    """Default: gaussian."""
    risk: float | None
    """Under Gaussian noise, the chance allowed for the proof to fail. Default: 1e-6."""
    sigmas: float | None
    """Under Gaussian noise, kappa itself, in place of `risk`."""
    detector: str | None
    window: int | None
    threshold: float | Fraction | None
    far: float | None
    bias: float | None
    beta: float | None
    protect: Sequence[str] | None
    """Channels to take away from the attacker."""
    authenticate: Sequence[str] | None
    """Schedules in place of the model's, each such as "position=2/10": 2 steps in every 10."""
    controller: Network | str | Path | None
    """A network, or its file, that gives u from the estimate in place of -K."""
    detector_policy: DetectorPolicy | str | Path | None
    """A network, its file or a run folder, that takes the fixed detector's place."""
    scaling: str | Path | Sequence[str | Path] | None
    """What the controller was trained under: none, env, physical, VecNormalize's file, a TOML file
    of offsets and scales, or a list of these. It is folded into the network."""
    detector_scaling: str | Path | Sequence[str | Path] | None
    """The same for the detector policy."""
    shield: bool | None
    """Add fixed limits to the policy's alarms, so that a certificate holds whatever it does."""
    engine: EngineName | None
    """Default: auto, which is the conic engine, because its `safe` comes with a certificate."""
    solver: Literal["z3", "cvc5"] | None
    """What the smt engine runs. Default: z3."""
    timeout: float | None
    """Seconds for the whole question, checking included. Default: 300."""
    out: str | Path | None
    """The folder for proof files. Default: nothing is written."""
    smtlib: bool | None
    """Also write the question to `out`, as SMT-LIB."""
    progress: Progress | None


@dataclass(frozen=True)
class Setting:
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
    """The question is about all time. `horizon` is then set by the search."""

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
        return len(loop.faces) * self.horizon * len(loop.phases) if count is None else count


def resolve_options(model: Model | str | Path, **options: Unpack[Options]) -> Setting:
    """Load the model, and check the options against it."""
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
        engine_name="smt" if name == "smt" else "conic",
        budget=budget,
        overrides=overrides | networks,
        out=Path(given["out"]) if "out" in given else None,
        smtlib=bool(given.get("smtlib")),
        forever=forever,
        notes=tuple(notes),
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


def with_networks(
    model: Model, given: Mapping[str, Any], budget: Budget
) -> tuple[Model, dict[str, str], list[str]]:
    """The model with the networks that the options name, what a proof should record of them, and
    what the user should know of their import."""
    notes: list[str] = []
    records: dict[str, str] = {}
    for key, option in SCALING_OPTIONS.items():
        if given.get(key) is not None:
            records[key] = _origin(given[key], given.get(option))
        elif given.get(option):
            flag, network = (f"--{each.replace('_', '-')}" for each in (option, key))
            raise InputError(f"{flag}: there is no network to scale. Add {network}.")
    if records:
        from ..models.policies import import_detector_policy, read_controller

        if "controller" in records:
            imported = read_controller(given["controller"], model, given.get("scaling"))
            model = replace(model, controller=imported.network)
            if isinstance(given["controller"], str | Path):
                notes.append(f"{imported.source}: {imported.comparison}")
            if imported.format not in _OURS or given.get("scaling"):
                notes.append(f"{imported.source}: {imported.scaling}")
        if "detector_policy" in records:
            if flags := [key for key in DETECTOR_OPTIONS if key in given and key != "window"]:
                raise InputError(
                    f"--{flags[0]}: the policy takes the fixed detector's place. Leave it out."
                )
            scaling = given.get("detector_scaling")
            policy, imported = import_detector_policy(given["detector_policy"], model, scaling)
            model = replace(model, detector=None, policy=policy)
            if imported.format not in _OURS:
                notes.append(f"{imported.source}: {imported.comparison}")
            if imported.format not in _OURS or scaling:
                notes.append(f"{imported.source}: {imported.scaling}")
    if given.get("shield"):
        if not model.policy:
            raise InputError("--shield: there is no policy to shield. Add --detector-policy.")
        from .policy import with_shield

        model, records["shield"] = with_shield(model, budget), "on"
    return model, records, notes


def _origin(source: Any, scaling: Any) -> str:
    """Where a network came from, in a proof's words. Its weights there include the scaling."""
    name = Path(source).name if isinstance(source, str | Path) else ""
    text = f"from {name}" if name.isprintable() and name else "given"
    names = [Path(each).name for each in _texts(scaling or []) if each != "none"]
    scaled = " and ".join(each if each.isprintable() else "a file" for each in names)
    return f"{text} scaled by {scaled}" if scaled else text


def overridden(model: Model, changes: Mapping[str, Any]) -> Model:
    """The model with the options that change it applied."""
    model = with_detector(
        model, **{key: changes[key] for key in DETECTOR_OPTIONS if key in changes}
    )
    model = with_protected(model, _texts(changes.get("protect", [])))
    for text in _texts(changes.get("authenticate", [])):
        if not (match := re.fullmatch(r"(.+)=([0-9]{1,9})/([0-9]{1,9})", text)):
            raise InputError(
                f"--authenticate: found {text!r}. Write SENSOR=STEPS/PERIOD, as in position=2/10."
            )
        model = with_authentication(model, match[1], int(match[2]), int(match[3]), "--authenticate")
    return model


def _texts(value: Any) -> list[str]:
    return list(map(str, value)) if isinstance(value, list | tuple) else [str(value)]


def _recorded(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return _texts(value)
    return value if isinstance(value, str | int | Fraction) else decimal(value)


def choice(value: Any, flag: str, allowed: Sequence[str]) -> Any:
    if value not in allowed:
        raise InputError(f"{flag}: found {value!r}. {suggest(str(value), allowed)}")
    return value


def kappa_for(risk: Fraction, count: int) -> Fraction:
    """The normal quantile of risk / count, rounded up until the checker agrees."""
    count = max(count, 1)
    estimate = -NormalDist().inv_cdf(min(float(risk) / count, 0.49))
    millionths, step = math.ceil(estimate * 10**6), 1
    while risk_of(Fraction(millionths, 10**6), count) > risk:
        millionths, step = millionths + step, 2 * step
    return Fraction(millionths, 10**6)


def confidence(given: Mapping[str, Any], noise: str) -> tuple[Fraction | None, Fraction | None]:
    flags = [f"--{key}" for key in ("risk", "sigmas") if key in given]
    if noise != "gaussian":
        if flags:
            raise InputError(f"{flags[0]}: applies to gaussian noise, not {noise}. Leave it out.")
        return None, None
    if len(flags) == 2:
        raise InputError("--risk, --sigmas: found both. Give one: each decides the other.")
    if "sigmas" in given:
        return None, positive(given["sigmas"], "--sigmas")
    risk = positive(given.get("risk", DEFAULT_RISK), "--risk")
    if not 1e-250 <= risk < 1:
        raise InputError(f"--risk: found {float(risk):g}. Give a chance from 1e-250 to below 1.")
    return risk, None


def _engine(name: str, solver: str | None, model: Model) -> Engine:
    if name == "smt":
        from .smt import SmtEngine

        return SmtEngine(solver=choice(solver or "z3", "--solver", ("z3", "cvc5")))
    if solver:
        raise InputError("--solver: applies to the smt engine. Add --engine smt, or leave it out.")
    return certifying_engine(model.policy is not None)


def certifying_engine(policy: bool) -> Engine:
    """The engine whose `safe` comes with a certificate, for a loop with or without a policy."""
    if policy:
        from .policy import PolicyEngine

        return PolicyEngine()
    from .conic import ConicEngine

    return ConicEngine()
