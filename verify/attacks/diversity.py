"""When two attacks differ in kind, and where to look for one that does."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from ...proofs.kernel.exact import NOTHING, ZERO, Range, Vector
from ...proofs.kernel.loop import Loop
from ...proofs.kernel.replay import Run, replay

# The share of a signal's own size below which a value, or a difference, counts as nothing.
_SLIGHT = Fraction(1, 10)


class Kind(NamedTuple):
    """What a person would tell two attacks apart by."""

    face: str
    """The limit that is crossed."""
    sign: int
    """1 if it is crossed upward, -1 if downward."""
    start: tuple[int, ...]
    """For each state: -1, 0 or 1 as x_0 lies in the low, middle or high third of its range."""
    shape: tuple[tuple[int, int], ...]
    """For each sensor, then each actuator: which way it is pushed early, and which way late."""


def kind_of(loop: Loop, run: Run) -> Kind:
    """The kind of an attack. Raises Rejected if the run is no attack."""
    face, _ = replay(loop, run)
    start = tuple(_third(value, allowed) for value, allowed in zip(run.x0, loop.initial))
    return Kind(face.name, face.sign, start, tuple(map(_shape, _channels(run))))


def is_new(loop: Loop, run: Run, others: Iterable[Run]) -> bool:
    """Whether the attack differs from each of the others in kind, and by more than a nudge.

    Kinds alone would not do: two runs can lie a hair apart on either side of a kind's border.
    """
    kind = kind_of(loop, run)
    return all(kind != kind_of(loop, other) and _apart(loop, run, other) for other in others)


def narrowed(loop: Loop) -> Iterator[Loop]:
    """Loops that allow only some of this one's runs, so that their attacks tend to be new."""
    for i, allowed in enumerate(loop.initial):
        if allowed.bounded and allowed.low < allowed.high:
            low, width = Fraction(allowed.low), Fraction(allowed.high - allowed.low)
            for fifth in (2, 0, 4):
                part = Range(low + width * fifth / 5, low + width * (fifth + 1) / 5)
                yield replace(loop, initial=_with(loop.initial, i, part))
    for name in ("sensor_attack", "actuator_attack"):
        ranges: tuple[Range, ...] = getattr(loop, name)
        for i, allowed in enumerate(ranges):
            if allowed.holds(ZERO):
                parts = (NOTHING, Range(ZERO, allowed.high), Range(allowed.low, ZERO))
                for part in dict.fromkeys(parts):
                    if part != allowed:
                        yield replace(loop, **{name: _with(ranges, i, part)})


def _with(ranges: tuple[Range, ...], index: int, part: Range) -> tuple[Range, ...]:
    return (*ranges[:index], part, *ranges[index + 1 :])


def _channels(run: Run) -> list[Vector]:
    return [*zip(*run.sensor_attack), *zip(*run.actuator_attack)]


def _sign(value: Fraction, dead_zone: Fraction) -> int:
    return (value > dead_zone) - (value < -dead_zone)


def _third(value: Fraction, allowed: Range) -> int:
    if not allowed.bounded:
        return _sign(value, ZERO)
    low, high = Fraction(allowed.low), Fraction(allowed.high)
    return _sign(value - (low + high) / 2, (high - low) / 6)


def _shape(signal: Vector) -> tuple[int, int]:
    dead_zone, half = _SLIGHT * max(map(abs, signal)), len(signal) // 2
    early, late = signal[:half], signal[half:]
    return (
        _sign(sum(early, ZERO), dead_zone * len(early)),
        _sign(sum(late, ZERO), dead_zone * len(late)),
    )


def _apart(loop: Loop, one: Run, other: Run) -> bool:
    if replay(loop, one)[0] != replay(loop, other)[0]:
        return True
    for a, b, allowed in zip(one.x0, other.x0, loop.initial):
        size = allowed.high - allowed.low if allowed.bounded else max(abs(a), abs(b))
        if abs(a - b) > _SLIGHT * size:
            return True
    return any(map(_signals_apart, _channels(one), _channels(other)))


def _signals_apart(one: Sequence[Fraction], other: Sequence[Fraction]) -> bool:
    size = max(map(abs, (*one, *other)))
    return any(abs(a - b) > _SLIGHT * size for a, b in zip(one, other)) or (
        abs(len(one) - len(other)) > _SLIGHT * max(len(one), len(other))
    )
