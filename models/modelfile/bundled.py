"""The plants that come with the package."""

import tomllib
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ..errors import InputError, suggest

PLANTS = Path(__file__).parent.parent / "plants"


def bundled_models() -> list[str]:
    """The names that `load_model` takes in place of a file."""
    return sorted(path.stem for path in PLANTS.glob("*.toml"))


@dataclass(frozen=True)
class Entry:
    name: str
    summary: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    path: str


@dataclass(frozen=True)
class Catalogue:
    models: tuple[Entry, ...]
    text: str | None = None
    """The model file, where one plant was asked for."""

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def catalogue(name: str | None = None) -> Catalogue:
    """All the bundled plants, or one with its file."""
    if name is None:
        return Catalogue(tuple(map(_entry, bundled_models())))
    if name not in bundled_models():
        raise InputError(f"{name}: no such bundled model. {suggest(name, bundled_models())}")
    entry = _entry(name)
    return Catalogue((entry,), Path(entry.path).read_text("utf-8"))


def _entry(name: str) -> Entry:
    path = PLANTS / f"{name}.toml"
    text = path.read_text("utf-8")
    plant = tomllib.loads(text)["plant"]
    names = (tuple(plant[key]) for key in ("states", "inputs", "outputs"))
    # Each file opens with a one-line comment that says what it is.
    return Entry(name, text.partition("\n")[0].strip("# ."), *names, path=str(path))
