"""Finding a model file and reading its text."""

import os
import tomllib
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

from .build import model_from_dict
from .bundled import PLANTS, bundled_models
from .errors import InputError, describe, located, suggest
from .model import Model
from .text import read_text


def load_model(model: str | Path | Model) -> Model:
    """The model in a file, or a bundled one. An existing file wins over a bundled name."""
    if isinstance(model, Model):
        return model
    if not isinstance(model, str | os.PathLike) or not os.fspath(model):
        raise InputError(f"wanted a model file or a bundled name, found {describe(model)}.")
    source = os.fspath(model)
    path = Path(source)
    with located(source):
        if source in bundled_models() and not os.path.isfile(source):
            path = PLANTS / f"{source}.toml"
        elif not os.path.lexists(source):
            nearby = [str(each) for each in sorted(path.parent.glob("*.toml"))]
            advice = suggest(source, [*bundled_models(), *nearby])
            raise InputError(f"no such file or bundled model. {advice}")
        text = read_text(path)
    return parse_model(text, source)


def parse_model(text: str, source: str = "model") -> Model:
    """The model that the text of a model file describes. `source` is for messages."""
    with located(source):
        data = _tables(text)
    return replace(model_from_dict(data, source), origin=text)


def _tables(text: str) -> dict[str, Any]:
    try:
        data = tomllib.loads(text, parse_float=Decimal)
    except tomllib.TOMLDecodeError as error:
        last_line = f"at line {text.count(chr(10)) + 1},"
        at_end = "end of document" in str(error) or last_line in str(error)
        advice = "Is the file cut off?" if at_end else "Correct the syntax there."
        raise InputError(f"not valid TOML: {error}. {advice}") from None
    except (ValueError, ArithmeticError):
        raise InputError(
            "a number has too many digits or too large an exponent to be read. Correct it."
        ) from None
    except RecursionError:
        raise InputError(
            "brackets are nested too deeply. A matrix needs only two levels."
        ) from None
    if not data:
        raise InputError("the file is empty. A model starts with format = 1 and a [plant] table.")
    return data
