"""The loop as data: model files, detectors and simulation."""

from typing import TYPE_CHECKING, Any

from .channels import with_authentication, with_protected
from .detectors import ChiSquared, Cusum, Detector, Mewma
from .errors import InputError
from .fileio.files import write_atomically, write_new
from .model import Constraint, Model, Range
from .modelfile.build import model_from_dict
from .modelfile.bundled import Catalogue, bundled_models, catalogue
from .modelfile.load import load_model, parse_model
from .modelfile.saving import save_model
from .modelfile.systems import model_from_system
from .overrides import with_detector
from .simulation.run import NoiseMode, Simulation, simulate
from .simulation.stepper import Step, Stepper

if TYPE_CHECKING:
    from .importing import ImportResult, import_plant

__all__ = [
    "Catalogue",
    "ChiSquared",
    "Constraint",
    "Cusum",
    "Detector",
    "ImportResult",
    "InputError",
    "Mewma",
    "Model",
    "NoiseMode",
    "Range",
    "Simulation",
    "Step",
    "Stepper",
    "bundled_models",
    "catalogue",
    "import_plant",
    "load_model",
    "model_from_dict",
    "model_from_system",
    "parse_model",
    "save_model",
    "simulate",
    "with_authentication",
    "with_detector",
    "with_protected",
    "write_atomically",
    "write_new",
]


def __getattr__(name: str) -> Any:
    """The importer and its file readers are loaded on first use."""
    if name not in ("ImportResult", "import_plant"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import importing

    return getattr(importing, name)
