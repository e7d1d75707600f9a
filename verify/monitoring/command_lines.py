"""The commands that advice offers, with the flags that read the log as it was just read."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ...models import Model
from ...models.logs import Log

_MOST_NAMED = 10
CLEAN_LOG = "CLEAN_LOG"
"""Stands in a command for the recording that the model was made from."""


class Commands(NamedTuple):
    """The words that run this log again as it was read, and those that fit a model to it."""

    monitor: tuple[str, ...]
    fit: tuple[str, ...]

    @property
    def calibrate(self) -> tuple[str, ...]:
        return (*self.monitor, "--calibrate")


def commands_for(
    model: Model,
    log: str,
    columns: Mapping[str, str | int] | Sequence[str] | None,
    flags: Mapping[str, Any],
    detector: Mapping[str, Any],
) -> Commands:
    def words(given: Mapping[str, Any]) -> list[str]:
        pairs = ((key.replace("_", "-"), each) for key, each in given.items() if each is not None)
        return [word for key, each in pairs for word in (f"--{key}", str(each))]

    if isinstance(columns, Mapping):
        columns = [f"{name}={each}" for name, each in columns.items()]
    named = [columns] if isinstance(columns, str) else columns or ()
    chosen = [word for each in named for word in ("--column", each)]
    kept = {key: each for key, each in detector.items() if not key.startswith("threshold")}
    reading = {key: flags[key] for key in ("sheet", "decimal", "time_unit", "dates")}
    return Commands(
        ("monitor", model.source, log, *chosen, *words(flags), *words(kept)),
        ("fit", log, *words(reading)),
    )


def role_flags(model: Model, log: Log) -> list[str]:
    """The flags with which `fit` takes the same columns. Many sensors alone need none."""
    inputs = model.inputs if log.has_inputs else ()
    outputs = model.outputs if inputs or len(model.outputs) <= _MOST_NAMED else ()
    return [
        word
        for flag, names in (("--inputs", inputs), ("--outputs", outputs))
        if names
        for word in (flag, *(log.columns[name].removeprefix("column ") for name in names))
    ]
