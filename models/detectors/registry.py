"""The kinds of detector, and building one from its settings."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from fractions import Fraction
from importlib import import_module
from typing import Any

from ..errors import InputError, describe, suggest
from ..size_limits import MAX_DETECTORS
from ..stats.residuals import ResidualLaw
from ..values import items_of, number, positive
from .bank import factor_for, scaled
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
    settings: Mapping[str, Any],
    residues: ResidualLaw | None,
    label: Label,
    sensors: tuple[int, ...] | None = None,
    outputs: int | None = None,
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
    sensors : tuple of int, optional
        The outputs whose residuals it reads. Default: all.
    outputs : int, optional
        How many the model has, where there are no `residues` to tell.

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
    known += cls.file_only_names() if cls else []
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
    if residues is None and cls.needs_covariance(parameters):
        other = ' Or set scale = "physical".' if "scale" in parameters else ""
        raise InputError(
            f"{label('kind')}: '{cls.kind}' needs the residual's covariance. "
            f"Add the covariances process and sensor to [noise].{other}"
        )
    level = positive(given.get("threshold", 1), label("threshold"))
    detector = cls(level, None, sensors=sensors, **parameters)
    if outputs := outputs or (residues and len(residues.C)):
        detector.require_fit(outputs, label)
    if "threshold" in given:
        return detector
    far, residues = _rate(given["far"], residues, label("far"))
    with _naming(far, label("far")):
        threshold = detector.threshold_at(float(far), residues)
    return replace(detector, threshold=Fraction(repr(threshold)), far=far)


def at_joint_rate(
    detectors: Sequence[Detector], far: Any, residues: ResidualLaw | None, field: str
) -> tuple[Detector, ...]:
    """The detectors with this joint false-alarm rate, by one factor on all their thresholds."""
    far, residues = _rate(far, residues, field)
    with _naming(far, field):
        return scaled(detectors, factor_for(float(far), detectors, residues))


def _rate(given: Any, residues: ResidualLaw | None, field: str) -> tuple[Fraction, ResidualLaw]:
    if not 0 < float(far := number(given, field)) < 1:
        raise InputError(
            f"{field}: found {describe(given)}. "
            "Give a rate strictly between 0 and 1, such as 0.05 for 5%."
        )
    if residues is None:
        raise InputError(
            f"{field}: a false-alarm rate needs the residual's covariance. Add the covariances "
            "process and sensor to [noise], or give a threshold."
        )
    return far, residues


@contextmanager
def _naming(far: Fraction, field: str) -> Iterator[None]:
    try:
        yield
    except RateOutOfRange as error:
        raise RateOutOfRange(f"{field}: found {float(far):g}. {error}") from None


def build_detectors(
    tables: Any, residues: ResidualLaw | None, outputs: Sequence[str]
) -> tuple[Detector, ...]:
    """Those of a [detector] table, or of a list of [[detector]] tables.

    A table with a list by sensor gives one detector for each sensor.
    """
    several = isinstance(tables, list | tuple)
    if several and not 1 <= len(tables) <= MAX_DETECTORS:
        raise InputError(
            f"detector: found {len(tables)} tables. Give 1 to {MAX_DETECTORS}, with "
            'kind = "none" if there is no detector.'
        )
    found: list[Detector] = []
    for i, table in enumerate(tables if several else [tables], 1):
        field = f"detector[{i}]" if several else "detector"
        if not isinstance(table, Mapping):
            raise InputError(f"{field}: found {describe(table)}. Write a table.")
        if not (own := _from_table(table, field, residues, outputs)) and several and tables[1:]:
            raise InputError(
                f"{field}.kind: 'none' says that there is no detector, and the file lists others. "
                "Remove this table, or the others."
            )
        found += own
    return tuple(found)


def _from_table(
    table: Mapping[str, Any], field: str, residues: ResidualLaw | None, outputs: Sequence[str]
) -> Sequence[Detector]:
    settings, label = dict(table), f"{field}.{{}}".format
    if (cls := _kind(settings, label)) is None:
        build_detector(settings, residues, label)  # It refuses any other key.
        return ()
    sensors = _sensors(settings.pop("sensors", None), label("sensors"), outputs)
    keys = ("threshold", *cls.parameter_names()) if cls.by_sensor else ()
    lists = {key: items for key in keys if (items := items_of(settings.get(key))) is not None}
    if not lists:
        own = build_detector(settings, residues, label, sensors, len(outputs))
        return [own] if own else []
    sensors = sensors or tuple(range(len(outputs)))
    for key, items in lists.items():
        if len(items) != len(sensors):
            raise InputError(
                f"{label(key)}: found a list of {len(items)}. Give one number, or one for each of "
                f"its sensors: {', '.join(outputs[i] for i in sensors)}."
            )
    far = None if "threshold" in settings else settings.pop("far", None)
    settings |= {} if far is None else {"threshold": 1}
    rows = ({key: items[i] for key, items in lists.items()} for i in range(len(sensors)))
    built = (build_detector(settings | row, residues, label, (i,)) for i, row in zip(sensors, rows))
    parts = [each for each in built if each]
    return parts if far is None else at_joint_rate(parts, far, residues, label("far"))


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
