"""The loop as data: model files, detectors and simulation."""

from .build import model_from_dict
from .bundled import Catalogue, bundled_models, catalogue
from .channels import with_authentication, with_protected
from .detectors import ChiSquared, Cusum, Detector, Mewma
from .errors import InputError
from .files import write_atomically, write_new
from .load import load_model, parse_model
from .model import Constraint, Model, Range
from .overrides import with_detector
from .simulation import NoiseMode, Simulation, simulate
from .stepper import Step, Stepper

__all__ = [
    "Catalogue",
    "ChiSquared",
    "Constraint",
    "Cusum",
    "Detector",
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
    "load_model",
    "model_from_dict",
    "parse_model",
    "simulate",
    "with_authentication",
    "with_detector",
    "with_protected",
    "write_atomically",
    "write_new",
]
