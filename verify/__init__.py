"""The questions, each a function from a model to a frozen result.

The names are listed in __init__.pyi. Each is imported on first use, so that
one question does not load all the others.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
