"""A step as a value: a function, its arguments, and the fingerprint under which its result is kept."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import cache, reduce
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

LIBRARIES = ("torch", "numpy", "scipy", "nibabel", "dipy", "nipype", "pybids")
PACKAGE = Path(__file__).parents[1]


@dataclass(frozen=True)
class Earlier:
    """Stands for the result of a step that has not run yet, or for an attribute of that result."""

    _step: str
    _attributes: tuple[str, ...] = ()

    def __getattr__(self, name: str) -> "Earlier":
        if name.startswith("_"):
            raise AttributeError(name)
        return Earlier(self._step, (*self._attributes, name))

    def __bool__(self) -> bool:
        raise TypeError(f"step {self._step} has not run yet, so only a later step can look at its result")


def resolve(value: Any, fetch: Callable[[str], Any]) -> Any:
    """`value`, with the results that `fetch` gives by step in place of their stand-ins."""
    return _substitute(value, lambda earlier: reduce(getattr, earlier._attributes, fetch(earlier._step)))


def _substitute(value: Any, change: Callable[[Earlier], Any]) -> Any:
    if isinstance(value, dict):
        return {key: _substitute(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))([_substitute(item, change) for item in value])
    return change(value) if isinstance(value, Earlier) else value


@dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    arguments: dict[str, Any]
    threads: int

    def earlier(self) -> list[str]:
        names: list[str] = []
        _substitute(self.arguments, lambda earlier: names.append(earlier._step))
        return list(dict.fromkeys(names))

    def fingerprint(self) -> str:
        """Changes when anything does that could change the result, input files included."""
        name = f"{self.function.__module__}.{self.function.__name__}"
        content = json.dumps([code_digest(), name, self.arguments], default=_plain, sort_keys=True)
        return hashlib.sha256(content.encode()).hexdigest()


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return {item.name: getattr(value, item.name) for item in fields(value)}
    if isinstance(value, Path) and value.is_file():
        return str(value), value.stat().st_size, value.stat().st_mtime_ns
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


@cache
def libraries() -> dict[str, str]:
    return {name: version(name) for name in LIBRARIES}


@cache
def code_digest(package: Path = PACKAGE) -> str:
    """Of the code, rules and weights themselves and not of the version, which misses an edit and a copied tree."""
    digest = hashlib.sha256(json.dumps(libraries()).encode())
    for path in sorted(package.rglob("[!.]*")):
        if path.suffix in (".py", ".toml", ".safetensors", ".gz"):
            digest.update(path.relative_to(package).as_posix().encode() + hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()
