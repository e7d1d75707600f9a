"""Training and evaluating the three agents.

The names are listed in __init__.pyi. Each is imported on first use, so that
only training needs torch.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
