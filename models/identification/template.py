"""A fitted plant as a commented model file. What no log can tell stays a comment."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..fileio.toml_lines import comment, matrix_lines, placeholders, quoted, string
from ..stats.empirical import HeldOutRate, how_sure
from .draft import Draft
from .ranges import CONFIDENCE
from .samples import Samples

TO_FILL = {
    "horizon": "the last step that a claim covers",
    "controller": "the controller that runs this plant",
    "attack": "what the attacker can add to each channel that it holds",
    "safe": "the range that each critical output must stay in",
}


def model_text(
    name: str,
    source: str,
    samples: Samples,
    units: Mapping[str, str],
    draft: Draft,
    window: int,
    rate: HeldOutRate,
    notes: Sequence[str],
    warnings: Sequence[str],
) -> str:
    closes = bool(samples.inputs) and not draft.faults
    lines = comment(f"Fitted to {draft.rows:,} rows of {source}, as {draft.formula}.")
    lines += comment(
        "It is ready for monitor. For certify, complete each part marked FILL IN."
        if closes
        else "It serves monitor and export. For certify, fit a log whose inputs show the plant."
    )
    for note in notes:
        lines += comment(f"Note: {note}.")
    lines += ["", "format = 1", f"name = {string(name)}"]
    if warnings:
        lines += ["warnings = [", *(f"  {string(each)}," for each in warnings), "]"]
    lines += _fill("horizon", "horizon = STEPS") if closes else []
    lines += [*_plant(samples, draft), "", "[noise]", *_entries(draft.noise)]
    if load := draft.load:
        keys = f"range = [{-load.size:.3g}, {load.size:.3g}], rate = {load.rate:.3g}"
        lines += ["", "[disturbance]", f"{load.name} = {{ {keys}, drift = {load.drift:.4g} }}"]
    if draft.L is not None:
        lines += ["", "[observer]", *_entries({"L": draft.L})]
    lines += ["", *comment(f"The threshold is {how_sure(rate)}.")]
    lines += ["[detector]", 'kind = "chi2"', f"window = {window}"]
    lines += [
        f"threshold = {rate.threshold!r}",
        f"measured_far = {rate.interval}",
        "",
        "[operating_point]",
    ]
    signals = (*samples.outputs, *samples.inputs)
    lines += (f"{quoted(each)} = {value!r}" for each, value in zip(signals, draft.point.tolist()))
    if units:
        lines += ["", "[units]", *(f"{quoted(each)} = {string(u)}" for each, u in units.items())]
    return "\n".join([*lines, *(_rest(samples, draft) if closes else ())]) + "\n"


def _plant(samples: Samples, draft: Draft) -> Iterator[str]:
    if draft.parameters:
        yield from ("", f"# All the ranges hold at once with {CONFIDENCE:.0%} confidence.")
        yield "[parameters]"
    for name, (value, low, high) in draft.parameters.items():
        yield f"{name} = {{ value = {value!r}, range = [{low!r}, {high!r}] }}"
    yield from ("", "[plant]", f'time = "{"continuous" if "num" in draft.plant else "discrete"}"')
    yield f"dt = {samples.dt!r}"
    yield from _entries({"inputs": samples.inputs, "outputs": samples.outputs} | draft.plant)


def _entries(table: Mapping[str, Any]) -> Iterator[str]:
    def text(value: Any) -> str:
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(text, value))}]"
        return string(value) if isinstance(value, str) else f"{value:.4g}"

    for name, value in table.items():
        if isinstance(value, np.ndarray):
            yield from matrix_lines(name, np.vectorize(lambda x: float(f"{x:.10g}"))(value))
        elif name == "B":
            yield from ("B = [", *(f"  {text(row)}," for row in value), "]")
        else:
            yield f"{name} = {text(value)}"


def _rest(samples: Samples, draft: Draft) -> Iterator[str]:
    outputs, inputs = samples.outputs, samples.inputs
    pid = [
        "[[controller.pid]]",
        f"measures = {string(outputs[0])}",
        f"drives = {string(inputs[0])}",
    ]
    yield from ("", *_fill("controller", *pid, "kp = GAIN", "ti = SECONDS"))
    yield from ("", *_fill("attack", "[attack]", *placeholders([*outputs, *inputs])))
    yield from ("", *_fill("safe", "[safe]", *placeholders(outputs)))
    yield from ("", "# A claim is about runs that start at the operating point.")
    if (gain := draft.parameters.get("gain")) is not None:
        yield from comment(
            f"To move it, change {outputs[0]} by {gain.value:g} times {inputs[0]}'s change."
        )


def _fill(part: str, *examples: str) -> list[str]:
    return [f"# FILL IN {part}: {TO_FILL[part]}.", *(f"# {each}" for each in examples)]
