"""From the lists that a user gives to the points of the grid. Bad input is refused here."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from ..models import InputError, Model, load_model
from ..models.detectors import KINDS
from ..models.detectors.base import RateOutOfRange
from ..models.detectors.registry import parameter_names
from ..models.errors import describe, suggest
from ..models.modelfile.load import parse_model
from ..models.runs.identity import text_of
from ..models.values import positive, whole_number
from ..verify.options import MODEL_OPTIONS, Setting, choice, resolve_options
from .tasks import Task


@dataclass(frozen=True, eq=False)
class Point:
    model: Model
    """As its file has it."""
    kind: str
    attack: tuple[str, ...]
    options: Mapping[str, Any]
    """Keywords of `certify`, as plain data."""
    setting: Setting | None
    reason: str | None = None
    """Why the point is impossible. It then has no setting."""

    def proving(self, timeout: float | None = None) -> Task:
        return Task("prove", self.model.text, self.model.source, self.options, timeout)

    def training(self, seed: int, preset: str) -> Task:
        options = {key: value for key, value in self.options.items() if key in MODEL_OPTIONS}
        # There is no training without noise.
        noise = "bounded" if self.options["noise"] == "bounded" else "gaussian"
        options |= {"seed": seed, "preset": preset, "noise": noise}
        return Task("train", self.model.text, self.model.source, options)


def listed(given: Any, flag: str, read: Callable[[str], Any] = str) -> list[Any]:
    """The values of an axis: one or several, where text may hold several with commas between."""
    if given is None:
        return []
    values: list[Any] = []
    for each in [given] if isinstance(given, str) or not isinstance(given, Iterable) else given:
        if not isinstance(each, str):
            values.append(each)
            continue
        for part in each.split(","):
            try:
                values.append(read(part.strip()))
            except ValueError:
                wanted = "whole numbers" if read is int else "numbers"
                raise InputError(
                    f"{flag}: found {describe(part)}. Give {wanted}, with commas between."
                ) from None
    return values


def points(
    models: Model | str | Path | Iterable[Model | str | Path],
    axes: Mapping[str, Any],
    question: Mapping[str, Any],
) -> list[Point]:
    """Every combination that differs. `question` holds the options that all points share."""
    kinds = [
        choice(each, "--detector", [*KINDS, "none"])
        for each in listed(axes["detector"], "--detector")
    ]
    windows = [whole_number(each, "--window") for each in listed(axes["window"], "--window", int)]
    levels = [
        {key: float(positive(each, f"--{key}"))}
        for key in ("far", "threshold")
        for each in listed(axes[key], f"--{key}", float)
    ]
    for far in (level["far"] for level in levels if level.get("far", 0) >= 1):
        raise InputError(f"--far: found {far:g}. Give a rate below 1, such as 0.05 for 5%.")
    if isinstance(models, str) or not isinstance(models, Iterable):
        models = [models]
    loaded = [_portable(each) for each in models]
    if not loaded:
        raise InputError("MODEL: found none. Give a model file, or a bundled name such as ttc.")
    attacks = _attacks(axes["attack"], loaded)
    given = {key: value for key, value in question.items() if value is not None}
    parameters = {
        k: float(positive(given.pop(k), f"--{k}")) for k in parameter_names() if k in given
    }
    tunings = [parameters | {"window": each} for each in windows] or [parameters]
    _require_use(kinds or [_kind(each) for each in loaded], [*tunings[0], *next(iter(levels), ())])
    found: dict[tuple[str, str], Point] = {}
    for model in loaded:
        shared = _shared(model, given)
        for kind, tuning, level, attack in product(
            kinds or [_kind(model)], tunings, levels or [{}], attacks or [None]
        ):
            detector = {k: v for k, v in (tuning | level).items() if k in _takes(kind)}
            detector |= {} if kind == _kind(model) else {"detector": kind}
            if (name := (model.source, repr((model.text, detector, attack)))) not in found:
                found[name] = _point(model, kind, attack, shared | detector)
    return list({(p.model.source, p.attack, p.proving().key): p for p in found.values()}.values())


def _portable(given: Model | str | Path) -> Model:
    """The model as a worker will read it from its text."""
    model = load_model(given)
    if not isinstance(given, Model):
        return model
    if model.controller or model.policy or model.envelope:
        raise InputError(f"{model.source}: a sweep takes no networks in the loop. Use `audit`.")
    return parse_model(text_of(model, {}), model.source)


def _kind(model: Model) -> str:
    return model.detector.kind if model.detector else "none"


def _takes(kind: str) -> list[str]:
    return ["far", "threshold", *KINDS[kind].parameter_names()] if kind in KINDS else []


def _require_use(kinds: Sequence[str], keys: Iterable[str]) -> None:
    for key in keys:
        if not any(key in _takes(kind) for kind in kinds):
            raise InputError(
                f"--{key}: no detector in the sweep ({', '.join(dict.fromkeys(kinds))}) takes it. "
                "Leave it out, or add a --detector that does."
            )


def _held(model: Model) -> list[str]:
    ranges = zip(model.inputs + model.outputs, model.actuator_attack + model.sensor_attack)
    return [name for name, ends in ranges if any(ends)]


def _attacks(given: Any, models: Sequence[Model]) -> list[frozenset[str]]:
    held = list(dict.fromkeys(name for model in models for name in _held(model)))

    def names(text: str) -> Iterator[str]:
        for name in [text] if text in held else map(str.strip, text.split("+")):
            if name in held:
                yield name
            elif text != "none":
                advice = suggest(name, [*held, "none"])
                raise InputError(f"--attack: {name!r} is in no model's [attack]. {advice}")

    return [frozenset(names(str(each))) for each in listed(given, "--attack")]


def _shared(model: Model, given: Mapping[str, Any]) -> dict[str, Any]:
    """The shared options, checked, and spelt in one way so that equal questions have one key."""
    setting = resolve_options(model, **given)
    if not setting.loop().faces:
        raise InputError(
            f"{model.source}: safe: found no limit, so there is nothing to attack. "
            "Add the range of a state to [safe], or a [[constraint]]."
        )
    options: dict[str, Any] = {
        "horizon": "inf" if setting.forever else setting.horizon,
        "noise": setting.noise,
    }
    options |= {k: float(v) for k in ("risk", "sigmas") if (v := getattr(setting, k))}
    for key in ("protect", "authenticate"):
        if value := setting.overrides.get(key):
            options[key] = [value] if isinstance(value, str) else value
    return options


def _point(
    model: Model, kind: str, attack: frozenset[str] | None, options: dict[str, Any]
) -> Point:
    held, protected = _held(model), options.pop("protect", ())
    if attack and (missing := sorted(attack.difference(held))):
        reason = f"--attack: {missing[0]} is not in this model's [attack]"
        return Point(model, kind, tuple(sorted(attack)), options, None, reason)
    kept = tuple(n for n in held if n not in protected and (attack is None or n in attack))
    if taken := [name for name in held if name not in kept]:
        options["protect"] = taken
    try:
        return Point(model, kind, kept, options, resolve_options(model, **options))
    except RateOutOfRange as error:
        return Point(model, kind, kept, options, None, str(error))
