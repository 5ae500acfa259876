"""Heat-bath algorithmic cooling for NMR and ESR.

The names in `__all__`, and those in `nmr_hbac.theory.__all__`, are the public API. Every other module is internal.
They are listed once, in `__init__.pyi`, and each is imported on first use, so that the command starts quickly.
"""

from nmr_hbac.runtime.importing import lazy_exports

__all__, __getattr__, __dir__ = lazy_exports(__name__, __file__)
