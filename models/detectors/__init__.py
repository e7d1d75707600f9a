"""Residual detectors. A new kind is one file here, named after it, and one line in kinds.py."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
