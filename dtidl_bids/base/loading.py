"""Importing the libraries that a process keeps until it ends."""

import gc
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from dtidl_bids.base.errors import MissingProgramError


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


def file_of(package: str, name: str) -> Path:
    """A file that a package ships, without the seconds that importing it can take."""
    spec = importlib.util.find_spec(package)
    for folder in (spec and spec.submodule_search_locations) or ():
        for path in Path(folder).rglob(name):
            return path
    raise MissingProgramError(f"the installed {package} does not ship {name}; install the version in constraints.txt")
