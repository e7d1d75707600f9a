"""What a file says of time: its kind, its unit and the sample time."""

from decimal import Decimal
from fractions import Fraction

from ..errors import InputError, suggest
from .draft import Draft
from .scopes import Scope, fitted, plain_key
from .transfer import in_seconds

_SAMPLE_TIMES = ("Ts", "dt", "T_s", "sample_time", "SampleTime", "sampling_time", "tsam")
_DAY = Fraction(86400)
# MATLAB's values of TimeUnit, each with its length in seconds and its short forms.
_UNITS = {
    "nanoseconds": (Fraction(1, 10**9), "ns"),
    "microseconds": (Fraction(1, 10**6), "us \u03bcs"),
    "milliseconds": (Fraction(1, 1000), "ms msec"),
    "seconds": (Fraction(1), "s sec secs"),
    "minutes": (Fraction(60), "min mins"),
    "hours": (Fraction(3600), "h hr hrs"),
    "days": (_DAY, "d"),
    "weeks": (7 * _DAY, ""),
    "months": (_DAY * 1461 / 48, ""),
    "years": (_DAY * 1461 / 4, ""),
}


def read_time(draft: Draft, dt: float | None) -> None:
    """What the file itself says. A variable Ts alone gives dt, but fits either kind of time."""
    plant = draft.plant
    draft.time = plant.time
    if plant.time:
        why = "its Ts" if plant.scope.is_object else f"the name {plant.A}"
        draft.found.append(f"{plant.time} time, from {why}")
    places = [plant.scope] if plant.scope.is_object else draft.homes
    _read_unit(draft, places)
    # Elsewhere than beside a sampled plant, h is as likely to be a height.
    weak = ("h",) if plant.scope.find("Ad", "A_d", "Phi") else ()
    for scope in places:
        if times := _scalars(scope, _SAMPLE_TIMES) or _scalars(scope, weak):
            _read_sample_time(draft, scope, times, dt)
            return


def _scalars(scope: Scope, names: tuple[str, ...]) -> dict[str, float]:
    keys = filter(None, map(scope.find, names))
    return {k: scope.matrix(k, 1, 1).item() for k in keys if fitted(scope.variables[k], 1, 1)}


def _read_sample_time(
    draft: Draft, scope: Scope, times: dict[str, float], dt: float | None
) -> None:
    key, value = min(times.items(), key=lambda each: each[1] != dt)
    draft.used.add(label := scope.label(key))
    # python-control's dt = True, like MATLAB's Ts = -1, is discrete with no stated time.
    unstated = value == -1 or (value == 1 and scope.variables[key].dtype == bool)
    if value > 0 and not unstated:
        draft.dt = value
        unit = "" if draft.unit == "seconds" else f" {draft.unit}"
        draft.found.append(f"the sample time {label} = {value!r}{unit}")
        rivals = [f"{scope.label(k)} = {v!r}" for k, v in times.items() if 0 < v != value]
        # A plant that is sampled already is the same whichever is meant.
        if rivals and dt is None and draft.time != "discrete":
            draft.doubts.append(
                f"The sample time may be {label} = {value!r} or {' or '.join(rivals)}. Add --dt T."
            )
    elif draft.time is None and (unstated or value == 0):
        draft.time = "discrete" if unstated else "continuous"
        draft.found.append(f"{draft.time} time, from {label} = {value:g}")


def _read_unit(draft: Draft, places: list[Scope]) -> None:
    for scope in places:
        if not (texts := scope.texts("timeunit", "timeunits")):
            continue
        word = plain_key(texts[0].strip())
        for name, (_, short) in _UNITS.items():
            if word in (name, name[:-1], *short.split()):
                draft.unit = name
                draft.found.append(f"the unit of time: {name}")
                return
        raise InputError(
            f"{scope.label('TimeUnit')}: found {texts[0][:40]!r}, which is no unit of time. "
            f"{suggest(word, _UNITS)}"
        )


def in_files_unit(draft: Draft, dt: float | None) -> float | None:
    """--dt is in the file's unit, as in MATLAB's c2d, unless it is the file's Ts in seconds."""
    if dt is None or draft.unit == "seconds":
        return dt
    if draft.time == "discrete" and draft.dt and dt == _seconds(draft.dt, draft.unit):
        return draft.dt
    draft.assumed.append(f"--dt {dt!r} is in {draft.unit}, as the file is")
    return dt


def to_seconds(draft: Draft) -> None:
    """A model counts in seconds. The sampled plant stays the same."""
    if draft.unit == "seconds":
        return
    if draft.dt:
        own, draft.dt = draft.dt, _seconds(draft.dt, draft.unit)
        draft.assumed.append(f"dt is written in seconds: {own!r} {draft.unit} are {draft.dt!r} s")
    if draft.time == "continuous" and draft.transfer:
        draft.transfer = in_seconds(*draft.transfer, float(_UNITS[draft.unit][0]))
        draft.assumed.append(f"num and den are converted from {draft.unit} to seconds")
    elif draft.time == "continuous":
        length = float(_UNITS[draft.unit][0])
        draft.A, draft.B = draft.A / length, draft.B / length
        draft.assumed.append(
            f"A and B are divided by {length:.10g}, from a rate per {draft.unit[:-1]} to one per "
            "second. States and signals keep their units"
        )


def unit_length(unit: str) -> Decimal:
    """In seconds."""
    return Decimal(_UNITS[unit][0].numerator) / _UNITS[unit][0].denominator


def _seconds(value: float, unit: str) -> float:
    return float(Fraction(repr(value)) * _UNITS[unit][0])
