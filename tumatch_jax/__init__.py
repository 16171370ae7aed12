"""Matching markets with transferable utility, under any distribution of tastes.

Names load on first use, so that importing the package (and `tumatch --help`) does not wait for JAX.
The stub beside this file lists them.
"""

import lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
