"""Co-simulate electricity markets, power networks and electric-vehicle fleets.

The public API is listed in `__init__.pyi`. Each name is imported when first used, so that the
command line starts quickly.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
