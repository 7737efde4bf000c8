"""One nipype interface for every step: it loads earlier results, calls a plain function and saves its result."""

import hashlib
import json
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    DynamicTraitedSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    traits,
)
from nipype.interfaces.io import add_traits
from threadpoolctl import threadpool_limits

from dtidl_bids.core.errors import IO_ERROR, DtidlError, OutOfMemoryError
from dtidl_bids.pipeline.store import RESULT, load_result, save_result, write_outcome
from dtidl_bids.version import __version__


@dataclass(frozen=True)
class Earlier:
    """Stands among a step's arguments for the result of the step of this name."""

    name: str


@dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    threads: int

    def earlier(self) -> list[str]:
        names: list[str] = []
        _substitute(self.arguments, names.append)
        return list(dict.fromkeys(names))

    def fingerprint(self) -> str:
        """Changes when anything does that could change the result, input files included."""
        name = f"{self.function.__module__}.{self.function.__name__}"
        content = json.dumps([__version__, name, self.arguments], default=_plain, sort_keys=True)
        return hashlib.sha256(content.encode()).hexdigest()


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return {item.name: getattr(value, item.name) for item in fields(value)}
    if isinstance(value, Path) and value.is_file():
        return str(value), value.stat().st_size, value.stat().st_mtime_ns
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _substitute(value: Any, fetch: Callable[[str], Any]) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_substitute(item, fetch) for item in value)
    return fetch(value.name) if isinstance(value, Earlier) else value


class StepInputSpec(DynamicTraitedSpec, BaseInterfaceInputSpec):
    fingerprint = traits.Str(mandatory=True)


class StepOutputSpec(TraitedSpec):
    result = File(exists=True)


class Step(SimpleInterface):
    input_spec = StepInputSpec
    output_spec = StepOutputSpec

    def __init__(self, call: Call) -> None:
        super().__init__(fingerprint=call.fingerprint())
        self.call = call
        add_traits(self.inputs, call.earlier())

    def _run_interface(self, runtime: Any) -> Any:
        folder, started = Path(runtime.cwd), time.time()
        torch.set_num_threads(self.call.threads)
        outcome: dict[str, Any] = {"started": started}
        try:
            earlier = {name: load_result(Path(getattr(self.inputs, name)).parent) for name in self.call.earlier()}
            with threadpool_limits(self.call.threads):
                save_result(folder, self.call.function(*_substitute(self.call.arguments, earlier.get)))
        except Exception as error:
            outcome |= _describe(error, folder.name)
            raise
        finally:
            write_outcome(folder, outcome | {"seconds": time.time() - started})
        self._results["result"] = str(folder / RESULT)
        return runtime


def _describe(error: Exception, step: str) -> dict[str, Any]:
    """nipype flattens an exception to its traceback, so what the user should read is kept beside it."""
    if isinstance(error, DtidlError):
        return {"error": str(error), "exit_code": error.exit_code}
    if isinstance(error, OSError):
        return {"error": str(error), "exit_code": IO_ERROR}
    # torch raises a plain RuntimeError for the host's memory.
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error):
        where = "GPU memory" if isinstance(error, torch.OutOfMemoryError) else "memory"
        return {"error": f"step {step} ran out of {where}", "exit_code": OutOfMemoryError.exit_code}
    return {"error": f"{type(error).__name__}: {error}", "exit_code": 1, "traceback": traceback.format_exc()}
