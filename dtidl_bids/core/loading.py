"""Importing the libraries that a process keeps until it ends."""

import gc
import importlib
import sys
from types import ModuleType


def load_module(name: str) -> ModuleType:
    """The garbage collector would walk their many objects again and again, for seconds in all, and free none."""
    if name in sys.modules or not gc.isenabled():
        return importlib.import_module(name)
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()
