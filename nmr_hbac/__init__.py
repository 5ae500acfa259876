"""Heat-bath algorithmic cooling for NMR and ESR.

The names in `__all__`, and those in `nmr_hbac.theory.__all__`, are the public API. Every other module is internal.
They are listed once, in `__init__.pyi`, and each is imported on first use, so that the command starts quickly.
"""

import importlib
import re
from pathlib import Path
from typing import Any

_STUB = Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8")
_HOMES = {name: module for module, name in re.findall(r"^from (\S+) import (\w+)", _STUB, re.MULTILINE)}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("nmr-hbac")
    if name == "theory":
        return importlib.import_module(f"{__name__}.theory")
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
