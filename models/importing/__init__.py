"""From a MATLAB or numpy file to a model file."""

from .importer import ImportResult, import_plant

__all__ = ["ImportResult", "import_plant"]
