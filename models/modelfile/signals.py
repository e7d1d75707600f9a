"""The lines of [attack], [disturbance] and [setpoint]: a range, with perhaps a rate and more."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from ...proofs.kernel.blocks import Duration, Rate
from ...proofs.kernel.exact import NOTHING, Range
from ..errors import InputError, describe, suggest
from ..size_limits import MAX_HORIZON
from ..values import interval, items_of, number, positive, whole_number
from .operating_point import deviation
from .shapes import as_range

_EXTRA = {"attack": "steps", "disturbance": "drift", "setpoint": None}


class Line(NamedTuple):
    range: Range = NOTHING
    rate: Fraction | None = None
    steps: int | None = None
    drift: Fraction | None = None


def read_lines(
    table: Mapping[str, Any], name: str, known: Sequence[str], what: str
) -> dict[str, Line]:
    for key in table:
        if key not in known:
            raise InputError(f"{name}.{key}: not the name of {what}. {suggest(key, known)}")
    return {key: _line(table[key], f"{name}.{key}", _EXTRA[name]) for key in known if key in table}


def _line(value: Any, field: str, extra: str | None) -> Line:
    if not isinstance(value, Mapping):
        # A set-point or a disturbance that is one number is constant.
        if extra != "steps" and not isinstance(value, str) and items_of(value) is None:
            value = [value, value]
        return Line(Range(*interval(as_range(value, field), field)))
    keys = ["range", "rate", *filter(None, [extra])]
    for key in value.keys() - keys:
        raise InputError(f"{field}.{key}: unknown key. {suggest(str(key), keys)}")
    if "range" not in value:
        raise InputError(f"{field}.range: missing. Add it, as [-inf, inf] if there is no limit.")
    ends = Range(*interval(as_range(value["range"], f"{field}.range"), f"{field}.range"))
    rate = number(value["rate"], f"{field}.rate") if "rate" in value else None
    if rate is not None and rate < 0:
        raise InputError(
            f"{field}.rate: found {describe(value['rate'])}. Give the most that it changes in a "
            "step, which is 0 or more."
        )
    steps = (
        whole_number(value["steps"], f"{field}.steps", most=MAX_HORIZON)
        if "steps" in value
        else None
    )
    return Line(
        ends, rate, steps, positive(value["drift"], f"{field}.drift") if "drift" in value else None
    )


class Signals:
    """Gathers the rates and the durations of the inputs whose ranges are asked for."""

    def __init__(self) -> None:
        self.rates: list[Rate] = []
        self.durations: list[Duration] = []

    def ranges(
        self,
        input_: str,
        lines: Mapping[str, Line],
        names: Sequence[str],
        origin: Sequence[Fraction] = (),
    ) -> tuple[Range, ...]:
        ranges: list[Range] = []
        for i, name in enumerate(names):
            ends, rate, steps, _ = lines.get(name, Line())
            ranges.append(deviation(ends, origin[i]) if origin and name in lines else ends)
            if rate is not None and ends.low < ends.high:
                self.rates.append(Rate(input_, i, rate))
            if steps is not None and ranges[-1] != NOTHING:
                self.durations.append(Duration(input_, i, steps))
        return tuple(ranges)
