"""The kinds of detector, and building one from its settings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from importlib import import_module
from typing import Any

from ..errors import InputError, describe, suggest
from ..stats.residuals import ResidualLaw
from ..values import items_of, number, positive
from .base import Detector, Label, RateOutOfRange
from .kinds import LISTED

KINDS: dict[str, type[Detector]] = {
    kind: getattr(import_module(f".{kind.replace('-', '_')}", __package__), name)
    for kind, (name, _) in LISTED.items()
}


def parameter_names() -> list[str]:
    """Those of all kinds."""
    return list(dict.fromkeys(name for cls in KINDS.values() for name in cls.parameter_names()))


def build_detector(
    settings: Mapping[str, Any], residues: ResidualLaw | None, label: Label
) -> Detector | None:
    """The detector that a model file's [detector] table describes.

    Parameters
    ----------
    settings : mapping
        `kind`, the kind's own parameters, and one of `threshold` and `far` (false-alarm rate).
    residues : ResidualLaw or None
        The law of the residuals with no attack: `Model.residues`.
    label : callable
        From a key of `settings` to the name that error messages give it.

    Returns
    -------
    Detector or None
        None for the kind `none`.

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.detectors import build_detector
    >>> build_detector({"kind": "chi2", "threshold": 9}, load_model("ttc").residues, str)
    ChiSquared(threshold=Fraction(9, 1), far=None, window=1)
    """
    given = {key: value for key, value in settings.items() if value is not None}
    cls = _kind(given, label)
    known = ["kind", "threshold", "far", *cls.parameter_names()] if cls else ["kind"]
    for key in given:
        if key not in known:
            advice = suggest(key, known) if cls else "Remove it, or choose another kind."
            raise InputError(f"{label(key)}: unknown to the detector '{given['kind']}'. {advice}")
    if cls is None:
        return None
    parameters = cls.read_parameters(given, label)
    if ("threshold" in given) == ("far" in given):
        found = "both" if "far" in given else "neither"
        raise InputError(
            f"{label('threshold')}, {label('far')}: found {found}. "
            "Give exactly one: each decides the other."
        )
    if residues is None and (cls.needs_covariance(parameters) or "far" in given):
        raise InputError(
            f"{label('kind')}: '{cls.kind}' needs the residual's covariance. "
            "Add the covariances process and sensor to [noise]."
        )
    if "threshold" in given:
        return cls(positive(given["threshold"], label("threshold")), None, **parameters)
    assert residues
    far = number(given["far"], label("far"))
    if not 0 < float(far) < 1:
        raise InputError(
            f"{label('far')}: found {describe(given['far'])}. "
            "Give a rate strictly between 0 and 1, such as 0.05 for 5%."
        )
    try:
        threshold = cls.threshold_for(float(far), residues, **parameters)
    except RateOutOfRange as error:
        raise RateOutOfRange(f"{label('far')}: found {float(far):g}. {error}") from None
    return cls(Fraction(repr(threshold)), far, **parameters)


def build_detectors(
    tables: Any, residues: ResidualLaw | None, outputs: Sequence[str]
) -> tuple[Detector, ...]:
    """Those of a [detector] table, or of a list of [[detector]] tables."""
    several = isinstance(tables, list | tuple)
    found: list[Detector] = []
    for i, table in enumerate(tables if several else [tables], 1):
        field = f"detector[{i}]" if several else "detector"
        if not isinstance(table, Mapping):
            raise InputError(f"{field}: found {describe(table)}. Write a table.")
        settings = dict(table)
        sensors = _sensors(settings.pop("sensors", None), f"{field}.sensors", outputs)
        if own := build_detector(settings, residues, f"{field}.{{}}".format):
            found.append(replace(own, sensors=sensors) if sensors else own)
    return tuple(found)


def _sensors(value: Any, field: str, outputs: Sequence[str]) -> tuple[int, ...] | None:
    if value is None:
        return None
    names = [value] if isinstance(value, str) else items_of(value)
    if not names or len(set(map(str, names))) < len(names):
        raise InputError(f"{field}: found {describe(value)}. Give a list of outputs, each once.")
    for name in names:
        if name not in outputs:
            raise InputError(
                f"{field}: {describe(name)} is no output. {suggest(str(name), outputs)}"
            )
    return tuple(map(outputs.index, names))


def _kind(given: Mapping[str, Any], label: Label) -> type[Detector] | None:
    kind, field, choices = given.get("kind"), label("kind"), [*KINDS, "none"]
    listed = f"Choose from: {', '.join(choices)}."
    if kind is None:
        for key in given:
            if "'kind'" in (advice := suggest(key, ["kind"])):
                raise InputError(f"{label(key)}: unknown key. {advice}")
        raise InputError(f"{field}: missing. {listed}")
    if not isinstance(kind, str):
        raise InputError(f"{field}: found {describe(kind)}. {listed}")
    if kind in choices:
        return KINDS.get(kind)
    raise InputError(f"{field}: unknown detector {kind!r}. {suggest(kind, choices)}")
