"""Saving a model as a file that reads back as the same model."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from ...proofs.kernel.exact import NOTHING
from ..errors import InputError
from ..fileio.files import write_atomically
from ..fileio.toml_text import toml_text
from ..model import Model, Range
from .load import parse_model
from .tables import model_tables

# S follows from the rest, and the others are no part of the loop.
_NOT_COMPARED = ("source", "origin", "typed", "S", "doubts", "measured")


def save_model(model: Model, path: str | Path, overwrite: bool = False) -> Path:
    """Write a model as a model file. The text is read back and compared before it is written.

    Parameters
    ----------
    model : Model
        An unchanged model keeps its file's text, comments included.
    path : str or Path
    overwrite : bool
        Whether an existing file may be replaced.

    Returns
    -------
    Path

    Raises
    ------
    InputError
        If the file exists, or no model file gives this model, as when it holds a network.

    Examples
    --------
    >>> from stealthbound.models import load_model, save_model, with_detector
    >>> path = save_model(with_detector(load_model("ttc"), window=3), "mine.toml")
    >>> load_model(path).detector.window
    3
    """
    path, text = Path(path), model_text(model)
    if not overwrite:
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            raise InputError(f"{path}: exists. Choose another name, or overwrite=True.") from None
        except OSError as error:
            raise InputError(f"{path}: cannot write there ({error.strerror}).") from None
    try:
        write_atomically(path, text)
    except BaseException:
        if not overwrite:
            path.unlink(missing_ok=True)
        raise
    return path


def model_text(model: Model) -> str:
    """The text of a file that reads back as this model: its own, if that does."""
    for key in ("controller", "policy", "envelope"):
        if getattr(model, key) is not None:
            raise InputError(
                f"{model.source}: {key}: a model file cannot hold a network or a shield. "
                "Save the model without it."
            )
    model = _without_idle_limits(model)
    with suppress(InputError, TypeError):
        if not _differences(model, parse_model(model.text)):
            return model.text
    # A derived value is written as its source, such as Q and R, for as long as that still gives it.
    explicit: set[str] = set()
    while True:
        text = toml_text(model_tables(model, explicit))
        try:
            changed = _differences(model, parse_model(text, model.source))
        except InputError:
            if explicit >= (every := {"A", "K", "L", "detector"}):
                raise
            explicit |= every
            continue
        if not changed:
            return text
        if explicit.issuperset(changed):
            raise InputError(
                f"{model.source}: {changed[0]}: no model file gives this value together with the "
                "others. Build the changed model with model_from_dict."
            )
        explicit.update(changed)


def _without_idle_limits(model: Model) -> Model:
    """A protected channel's rate and duration say nothing, and a file would lose them."""

    def ends(limit: Any) -> Range:
        return Range(*getattr(model, limit[0])[limit[1]])

    return replace(
        model,
        rates=tuple(each for each in model.rates if ends(each).low < ends(each).high),
        durations=tuple(each for each in model.durations if ends(each) != NOTHING),
    )


def _differences(model: Model, other: Model) -> list[str]:
    keys = [each.name for each in fields(model) if each.name not in _NOT_COMPARED]
    return [key for key in keys if not _same(getattr(model, key), getattr(other, key))]


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return np.array_equal(a, b)
    if is_dataclass(a) and type(a) is type(b):
        return all(
            _same(getattr(a, f.name), getattr(b, f.name)) for f in fields(a) if f.name != "far"
        )
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, tuple | list) and isinstance(b, tuple | list):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, Fraction) and isinstance(b, Fraction):
        # No decimal equals 1/3, so a file has it to 200 digits.
        return a == b or (10**600 % a.denominator > 0 and abs(a - b) * 10**150 <= abs(a))
    return float(b) == a if isinstance(a, float) and isinstance(b, Fraction) else bool(a == b)
