"""The plants that come with the package."""

import tomllib
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError, suggest

PLANTS = Path(__file__).parent.parent / "plants"


def bundled_models() -> list[str]:
    """List the plants that come with the package.

    Returns
    -------
    list of str
        The names that `load_model` takes in place of a file.

    Examples
    --------
    >>> from stealthbound.models import bundled_models
    >>> "quadruple-tank" in bundled_models()
    True
    """
    return sorted(path.stem for path in PLANTS.glob("*.toml"))


@dataclass(frozen=True)
class BundledPlant:
    name: str
    summary: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    path: str


@dataclass(frozen=True)
class Catalogue:
    """The answer of `catalogue`.

    Attributes
    ----------
    models : tuple of BundledPlant
        Each has a `name`, a `summary`, its `states`, `inputs` and `outputs`, and a `path`.
    text : str or None
        The model file, where one plant was asked for.

    Examples
    --------
    >>> from stealthbound.models import catalogue
    >>> "[plant]" in catalogue("dc-motor").text
    True
    """

    models: tuple[BundledPlant, ...]
    text: str | None = None

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def catalogue(name: str | None = None) -> Catalogue:
    """Describe the plants that come with the package.

    Parameters
    ----------
    name : str, optional
        One plant, whose model file is then included. Default: all.

    Returns
    -------
    Catalogue

    Examples
    --------
    >>> from stealthbound.models import catalogue
    >>> catalogue("ttc").models[0].states
    ('D', 'V')
    """
    if name is None:
        return Catalogue(tuple(map(_entry, bundled_models())))
    if name not in bundled_models():
        raise InputError(f"{name}: no such bundled model. {suggest(name, bundled_models())}")
    entry = _entry(name)
    return Catalogue((entry,), Path(entry.path).read_text("utf-8"))


def _entry(name: str) -> BundledPlant:
    path = PLANTS / f"{name}.toml"
    text = path.read_text("utf-8")
    plant = tomllib.loads(text)["plant"]
    names = (tuple(plant.get(key, ())) for key in ("states", "inputs", "outputs"))
    # Each file opens with a one-line comment that says what it is.
    return BundledPlant(name, text.partition("\n")[0].strip("# ."), *names, path=str(path))
