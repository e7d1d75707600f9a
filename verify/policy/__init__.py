"""Loops whose detector is a network: prove through a cover, break through the network itself.

The names are listed in __init__.pyi. Each is imported on first use, so that
the engine does not load the audit that is built on it.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
