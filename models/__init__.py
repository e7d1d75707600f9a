"""The loop as data: model files, detectors and simulation.

The names are listed in __init__.pyi. Each is imported on first use, so that
a caller loads only the readers that it needs.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
