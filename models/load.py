"""Finding a model file and reading its text."""

import os
import tomllib
from decimal import Decimal
from pathlib import Path
from typing import Any

from .build import model_from_dict
from .errors import InputError, describe, located, suggest
from .model import Model

_PLANTS = Path(__file__).parent / "plants"
MAX_BYTES = 2**27


def bundled_models() -> list[str]:
    """The names that `load_model` takes in place of a file."""
    return sorted(path.stem for path in _PLANTS.glob("*.toml"))


def load_model(model: str | Path | Model) -> Model:
    """The model in a file, or a bundled one. An existing file wins over a bundled name."""
    if isinstance(model, Model):
        return model
    if not isinstance(model, str | os.PathLike) or not os.fspath(model):
        raise InputError(f"wanted a model file or a bundled name, found {describe(model)}.")
    source = os.fspath(model)
    bundled = source in bundled_models() and not os.path.isfile(source)
    with located(source):
        text = _decode(_read(_PLANTS / f"{source}.toml" if bundled else Path(source)))
    return parse_model(text, source)


def parse_model(text: str, source: str = "model") -> Model:
    """The model that the text of a model file describes. `source` is for messages."""
    with located(source):
        data = _tables(text)
    return model_from_dict(data, source)


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        nearby = [str(each) for each in sorted(path.parent.glob("*.toml"))]
        advice = suggest(str(path), [*bundled_models(), *nearby])
        raise InputError(f"no such file or bundled model. {advice}") from None
    except IsADirectoryError:
        raise InputError("this is a folder. Give the path of a model file.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"cannot be read ({reason}). Check the path and its permissions."
        ) from None
    if len(data) > MAX_BYTES:
        raise InputError(f"larger than {MAX_BYTES >> 20} MB. Check that it is a model file.")
    return data


def _decode(data: bytes) -> str:
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line} is not UTF-8 text. Check that this is a TOML file, and save it as UTF-8."
        ) from None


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
