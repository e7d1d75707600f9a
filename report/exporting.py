"""An export as a few plain lines."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from .text import line

if TYPE_CHECKING:
    from ..verify import ExportResult

_GUARDS = {
    "supervisor": "the supervisor",
    "failover": "the failover that is proved through the alarm",
}
_WHOSE = {
    "gaussian": "with Gaussian noise",
    "bounded": "with bounded noise",
    "none": "with no noise",
    "model": "of the model, which has no controller and so no proof",
    "proof": "as in the proof",
}


def exported(result: ExportResult) -> Iterator[str]:
    model, name, stray = result.model, result.name, result.stray
    yield f"EXPORTED: {model.name} as C99, in {'single' if stray else 'double'} precision."
    yield line("step", f"{name}_step(&state, y, u), with a sample time of {float(model.dt):g}")
    yield line("y", _some([model.label(each) for each in model.outputs], ", "))
    yield line("u", _some([model.label(each) for each in model.inputs], ", "))
    yield line("tests", _some(result.tests, "; ", 3))
    if result.guard:
        yield line("guard", f"{name}_guard_step(&guard, y, u), {_GUARDS[result.guard]}")
    prints = (f"{each} {_WHOSE[key]}" for key, each in result.fingerprints.items())
    yield line("loop", f"fingerprint {', '.join(prints)}")
    if stray:
        yield line(
            "float32",
            f"a statistic strayed by at most {stray.relative:.2g} of its threshold, and "
            f"{stray.changed_alarms} alarms changed, in {stray.steps:,} simulated steps",
        )
    yield line("proofs", "are about exact arithmetic, and do not cover this code's rounding")
    yield from (line("note", note) for note in result.notes)
    if result.source:
        yield line("wrote", f"{result.header}, {result.source}")
        yield line("test", f"compile {name}.c with -D{name.upper()}_SELFTEST_MAIN -lm, and run it")


def _some(items: Sequence[str], between: str, most: int = 8) -> str:
    shown = items if len(items) <= most + 1 else [*items[:most], f"{len(items) - most} more"]
    return between.join(shown) or "none"
