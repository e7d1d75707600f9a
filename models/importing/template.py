"""A draft as a commented model file. What is missing stays a comment, with no number in it."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from ..detectors import KINDS
from ..fileio.toml_lines import comment, matrix_lines, placeholders, quoted, string
from .draft import Draft


def left_to_fill(draft: Draft) -> dict[str, str]:
    """What each missing key or table is for, in the file's order."""
    limited = "output" if draft.transfer else "state"
    several = "pid" in (draft.controller or {}) and draft.plant.sizes[1:] != (1, 1)
    wanted = {
        "horizon": (True, "the last step that a claim covers"),
        "plant.dt": (draft.time == "continuous" and not draft.dt, "the seconds between samples"),
        "plant.C": (
            draft.C is None and not draft.transfer,
            "what the sensors read, outputs x states",
        ),
        "noise": (draft.W is None, "the covariances of the noise at one step"),
        "controller": (
            draft.K is None and not draft.controller,
            "a PID loop, or a discrete controller's A, B, C and D"
            if draft.transfer
            else "K for u = -K xhat, or the weights Q and R of an LQR",
        ),
        "controller.pid": (several, "the output that it measures, and the input that it drives"),
        "controller.estimate": (draft.form == "filter", "filtered if u uses the current reading"),
        "detector": (True, "its kind, and a threshold or a false-alarm rate"),
        "attack": (True, "what the attacker can add to each channel that it holds"),
        "safe": (True, f"the range that each critical {limited} must stay in"),
    }
    return {key: text for key, (missing, text) in wanted.items() if missing}


def model_text(draft: Draft, name: str, source: str) -> str:
    return "\n".join(_lines(draft, name, source)) + "\n"


def _lines(draft: Draft, name: str, source: str) -> Iterator[str]:
    missing, names = left_to_fill(draft), draft.names

    def fill(key: str, *examples: str) -> Iterator[str]:
        if key in missing:
            yield f"# FILL IN {key}: {missing[key]}."
            yield from (f"# {each}" for each in examples)

    yield from comment(f"Imported from {source}. Complete each part marked FILL IN.")
    for title, notes in (("Found", draft.found), ("Assumed", draft.assumed)):
        for note in notes:
            yield from comment(f"{title}: {note}.")
    yield from ("", "format = 1", f"name = {string(name)}")
    yield from fill("horizon", "horizon = STEPS")
    yield from ("", "[plant]", f'time = "{draft.time}"')
    yield from [f"dt = {draft.dt!r}"] if draft.dt else fill("plant.dt", "dt = TIME")
    if draft.time == "discrete" and not draft.dt:
        yield "# dt = SECONDS  # The file gives none. Without it, a step counts as 1 s."
    for kind, each in names.items():
        if each:
            yield f"{kind} = [{', '.join(map(string, each))}]"
    for key, value in zip(("num", "den"), draft.transfer or ()):
        yield f"{key} = {_nested(value[0][0] if draft.plant.sizes[1:] == (1, 1) else value)}"
    for key in () if draft.transfer else "ABCD":
        yield from matrix_lines(key, getattr(draft, key))
    for key, times in (("delay", draft.delay), ("output_delay", draft.output_delay)):
        if times:
            yield f"{key} = {_nested(times)}"
    yield from fill("plant.C", "C = MATRIX")
    if draft.units:
        yield from ("", "[units]")
        yield from (f"{quoted(each)} = {string(unit)}" for each, unit in draft.units.items())
    yield from ("", "[noise]", *matrix_lines("process", draft.W), *matrix_lines("sensor", draft.V))
    n, p, m = draft.plant.sizes
    source = f"input = MATRIX  # {p} x {p}" if draft.transfer else f"process = MATRIX  # {n} x {n}"
    yield from fill("noise", source, "sensor = MATRIX" + f"  # {m} x {m}" * bool(m))
    yield from ("", "[controller]", *matrix_lines("K", draft.K))
    pid = ("[[controller.pid]]", "kp = GAIN", "ti = TIME")
    yield from fill("controller", *(pid if draft.transfer else ("Q = MATRIX", "R = MATRIX")))
    table = draft.controller or {}
    for key in "ABCD":
        yield from matrix_lines(key, table.get(key))
    yield from fill("controller.estimate", 'estimate = "predicted" or "filtered"')
    for gains in table.get("pid", ()):
        yield "[[controller.pid]]"
        yield from fill("controller.pid", 'measures = "OUTPUT"', 'drives = "INPUT"')
        yield from (f"{k} = {_nested(value)}" for k, value in gains.items() if value or k == "kp")
    yield from ("", "[observer]", *matrix_lines("L", draft.L))
    yield "# With no L, the Kalman gain is used." if draft.L is None else f'form = "{draft.form}"'
    yield from ("", "[detector]")
    first, *others = *KINDS, "none"
    yield from fill("detector", f'kind = "{first}"  # or {", ".join(others)}', "far = RATE")
    yield from ("", "[attack]", *fill("attack", *placeholders(names["inputs"] + names["outputs"])))
    yield from ("", "[safe]", *fill("safe", *placeholders(names["states"] or names["outputs"])))
    if not draft.transfer:
        yield from ("", "[initial]", "# Optional: a state left out starts at 0.")


def _nested(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_nested, value))}]"
    return (
        f"{value.normalize():f}" if isinstance(value, Decimal) else repr(value).removesuffix(".0")
    )
