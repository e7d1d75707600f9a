"""A grid of designs, worked through by local processes or by a cluster.

The names are listed in __init__.pyi. Each is imported on first use, so that
a worker loads only what its tasks need.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
