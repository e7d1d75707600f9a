"""A fit as a few plain lines."""

from collections.abc import Iterator

from ..models import FitResult
from ..models.errors import listed
from ..models.identification.ranges import CONFIDENCE
from ..models.stats.empirical import how_sure
from .quoting import command_line
from .text import section

_MOST = 6


def fitted(result: FitResult) -> Iterator[str]:
    outputs, inputs = listed(result.outputs, _MOST), listed(result.inputs, _MOST)
    kind = f"{result.structure} with dead time"
    if result.structure == "state-space":
        kind = f"a state-space model of order {result.order}"
    if result.identified is False:
        yield f"NOT IDENTIFIED: the log cannot identify the plant from {inputs} to {outputs}."
    else:
        yield f"FITTED: {kind}, " + (f"from {inputs} to {outputs}." if inputs else f"of {outputs}.")
    point = [f"{name} = {value:.6g}" for name, value in result.operating_point.items()]
    noise = [f"{value:.3g} in {name}" for name, value in result.residual_deviation.items()]
    ranges = [
        f"{name} = {value:g}, from {low:g} to {high:g}"
        for name, (value, low, high) in result.parameters.items()
    ]
    sections = {
        "warning": result.warnings,
        "plant": [result.formula]
        if result.identified is not False
        else [f"{kind}, fit to monitor"],
        "ranges": [*ranges, *[f"all at once, with {CONFIDENCE:.0%} confidence"] * bool(ranges)],
        "data": [f"{result.fitted_rows:,} of {result.rows:,} rows, {result.dt:g} s apart"],
        "point": [listed(point, _MOST)],
        "residual": [f"a standard deviation of {listed(noise, _MOST)}"],
        "detector": [
            f"chi2, window {result.window}, threshold {result.rate.threshold:g}",
            how_sure(result.rate),
        ],
        "note": result.notes,
        "fill in": [f"{key}: {meaning}" for key, meaning in result.to_fill.items()],
        "model": [str(result.model)],
        "next": [command_line(["stealthbound", "monitor", str(result.model), "ANOTHER_LOG"])],
    }
    for label, texts in sections.items():
        yield from section(label, texts)
