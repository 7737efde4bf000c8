"""Importing the libraries that a process keeps until it ends."""

import gc
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType


@contextmanager
def loading() -> Iterator[None]:
    """The garbage collector would walk their many objects again and again, for seconds in all, and free none."""
    collecting, before = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            if len(sys.modules) > before:
                gc.freeze()
            gc.enable()


def load_module(name: str) -> ModuleType:
    if name in sys.modules:
        return importlib.import_module(name)
    with loading():
        return importlib.import_module(name)
