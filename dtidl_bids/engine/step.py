"""One nipype interface for every step: it loads earlier results, calls a plain function and saves its result."""

import sys
import time
import traceback
from functools import lru_cache
from pathlib import Path
from typing import Any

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
from threadpoolctl import ThreadpoolController

from dtidl_bids.base.errors import IO_ERROR, DtidlError, OutOfMemoryError
from dtidl_bids.engine import gpu
from dtidl_bids.engine.calls import Call, code_digest, resolve
from dtidl_bids.engine.store import RESULT, load_result, locks_of, save_result, write_outcome


class StepInputSpec(DynamicTraitedSpec, BaseInterfaceInputSpec):
    fingerprint = traits.Str(mandatory=True)


class StepOutputSpec(TraitedSpec):
    result = File(exists=True)


class Step(SimpleInterface):
    input_spec = StepInputSpec
    output_spec = StepOutputSpec

    def __init__(self, call: Call) -> None:
        super().__init__(fingerprint=call.fingerprint())
        self.call, self.code = call, code_digest()
        add_traits(self.inputs, call.earlier())

    def _run_interface(self, runtime: Any) -> Any:
        folder, started = Path(runtime.cwd), time.time()
        torch.set_num_threads(self.call.threads)
        outcome: dict[str, Any] = {"started": started}
        try:
            if self.code != code_digest():
                raise DtidlError("the installation changed after this run began; run the same command again")
            earlier = {name: load_result(Path(getattr(self.inputs, name)).parent) for name in self.call.earlier()}
            pools = _thread_pools(len(sys.modules))
            with gpu.turn(self.call.arguments.values(), locks_of(folder)), pools.limit(limits=self.call.threads):
                started = time.time()
                save_result(folder, self.call.function(**resolve(self.call.arguments, earlier.get)))
        except Exception as error:
            outcome |= _describe(error, folder.name)
            raise
        finally:
            write_outcome(folder, outcome | {"seconds": time.time() - started})
        self._results["result"] = str(folder / RESULT)
        return runtime


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding them takes longer than a small step, and a new one comes only with a new module."""
    return ThreadpoolController()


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
