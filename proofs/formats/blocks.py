"""Reading the fields of a loop that version 2 adds."""

from typing import Any

from ..kernel.blocks import Compensator, Duration, Rate, ResidualTest, TruePlant
from ..kernel.exact import Matrix
from ..kernel.limits import MOST_NAMES, MOST_STEPS
from .fields import Field
from .rules import read_rule

_ATTACKS = ("sensor_attack", "actuator_attack")


def read_blocks(data: Field, n: int, p: int, m: int) -> dict[str, Any]:
    names = (
        tuple(item.text() for item in data["disturbances"].items()) if data["disturbances"] else ()
    )
    d = len(names)
    sizes = dict(zip(_ATTACKS, (m, p))) | {
        "disturbance": d,
        "setpoint": m if data["setpoint"] else 0,
    }
    readers = {
        "declared": lambda item: item.integer(0, n),
        "setpoint": lambda item: item.ranges(m),
        "compensator": lambda item: _compensator(item, p, m),
        "bank": lambda item: tuple(_test(each, m) for each in _few(item)),
        "plant": lambda item: _plant(item, n, p, d),
        "rates": lambda item: _schedule(item, Rate, sizes),
        "durations": lambda item: _schedule(item, Duration, {k: sizes[k] for k in _ATTACKS}),
    }
    found: dict[str, Any] = {key: read(data[key]) for key, read in readers.items() if data[key]}
    if any(data[key] for key in ("disturbances", "disturbance", "E", "F")):
        found |= {"E": data["E"].matrix(n, d), "F": data["F"].matrix(m, d)}
        found |= {"disturbances": names, "disturbance": data["disturbance"].ranges(d)}
    if data["family"]:
        from .robust import read_family

        if data["plant"]:
            data["plant"].fail("nothing, since the family gives the plant")
        found["family"] = read_family(data["family"], n, n + p + d)
    return found


def _few(data: Field) -> list[Field]:
    if len(items := data.items()) > MOST_NAMES:
        data.fail(f"at most {MOST_NAMES}")
    return items


def _square(data: Field) -> Matrix:
    return data.matrix(None, len(_few(data)))


def _compensator(data: Field, p: int, m: int) -> Compensator:
    size = len(A := _square(data.only(*Compensator._fields)["A"]))
    shapes = {"B": (size, m), "C": (p, size), "D": (p, m), "E": (size, p)}
    return Compensator(A, *(data[key].matrix(*shape) for key, shape in shapes.items()))


def _test(data: Field, m: int) -> ResidualTest:
    D = data.only(*ResidualTest._fields)["D"].matrix(None, m)
    if not 1 <= len(D) <= m or not (rule := read_rule(data["rule"], len(D))):
        data.fail(f"a rule, on 1 to {m} signals")
    A = _square(data["A"])
    return ResidualTest(
        rule, D, A, data["B"].matrix(len(A), m), data["C"].matrix(len(D) if A else 0, len(A))
    )


def _plant(data: Field, n: int, p: int, d: int) -> TruePlant:
    data.only(*TruePlant._fields)
    return TruePlant(data["A"].matrix(n, n), data["B"].matrix(n, p), data["E"].matrix(n, d))


def _schedule(data: Field, kind: Any, sizes: dict[str, int]) -> tuple[Any, ...]:
    found: list[Any] = []
    for item in _few(data):
        name = item.only(*kind._fields)["input"].choice(list(sizes))
        amount: Any = item["most"].size() if kind is Rate else item["steps"].integer(1, MOST_STEPS)
        found.append(kind(name, item["channel"].integer(0, sizes[name] - 1), amount))
    if len({each[:2] for each in found}) < len(found):
        data.fail("each channel once")
    return tuple(found)
