"""Finding a model file and reading its text."""

import os
from dataclasses import replace
from pathlib import Path

from ..errors import InputError, describe, located, suggest
from ..fileio.binary import read_at_most
from ..fileio.text import decode, report_guess
from ..fileio.toml_tables import check_text, read_tables
from ..fileio.toml_text import toml_text
from ..model import Model
from ..size_limits import MAX_MODEL_BYTES
from .build import model_and_notes, model_from_dict
from .bundled import PLANTS, bundled_models
from .matrix_files import inline_files
from .spelling import respell


def load_model(model: str | Path | Model) -> Model:
    """Read a control loop from a model file: plant, controller, observer, detector and limits.

    Parameters
    ----------
    model : str, Path or Model
        A TOML file, or a name from `bundled_models`. An existing file wins over a bundled name. A
        `Model` is returned as it is.

    Returns
    -------
    Model
        In discrete time, with any LQR and Kalman gains derived.

    Raises
    ------
    InputError
        If the file is missing or wrong. The message names the field.

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> load_model("ttc").A.tolist()
    [[1.0, 0.1], [0.0, 1.0]]
    """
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
        text, guessed = decode(read_at_most(path, MAX_MODEL_BYTES))
    try:
        model = parse_model(text, source, folder=path.parent)
    except InputError as error:
        if not guessed:
            raise
        raise InputError(
            f"{error} The file is not UTF-8 and was read as Windows-1252; "
            "if that is the cause, save it as UTF-8."
        ) from None
    names = (*model.states, *model.inputs, *model.outputs, *(c.name for c in model.constraints))
    if guessed and not "".join((model.name, *names, *model.units.values())).isascii():
        report_guess(path)
    return model


def parse_model(text: str, source: str = "model", *, folder: str | Path | None = None) -> Model:
    """Read a control loop from the text of a model file.

    Parameters
    ----------
    text : str
    source : str
        What to call it in messages.
    folder : str or Path, optional
        Where to look for matrices that are kept in files. Without it, no file is read.

    Returns
    -------
    Model

    Examples
    --------
    >>> from stealthbound.models import catalogue, parse_model
    >>> parse_model(catalogue("ttc").text.replace("horizon = 100", "horizon = 40")).horizon
    40
    """
    with located(source):
        data, text = read_tables(text)
        data = respell(data)
        inlined = folder is not None and inline_files(data, Path(folder))
    model = model_from_dict(data, source)
    if inlined:
        with located(f"{source}, with the files that it names"):
            check_text(text := toml_text(data))
    return replace(model, origin=text)


def require_loadable(text: str, source: str) -> None:
    """Raise what `parse_model` would. Its notes are left for whoever loads the file."""
    with located(source):
        data, _ = read_tables(text)
    model_and_notes(data, source)
