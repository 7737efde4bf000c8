"""nipype's FSL interfaces, mended where they do not match current FSL."""

import shlex
from pathlib import Path
from typing import Any

from nipype.interfaces import fsl
from nipype.interfaces.base import traits
from nipype.interfaces.fsl import epi


class TopupInputSpec(epi.TOPUPInputSpec):
    # nipype takes one value for all levels, and has no thread count.
    subsamp = traits.List(traits.Int, argstr="--subsamp=%s", sep=",")
    nthr = traits.Int(argstr="--nthr=%d", nohash=True)


class Topup(fsl.TOPUP):
    input_spec = TopupInputSpec


class ApplyTopupInputSpec(epi.ApplyTOPUPInputSpec):
    # FSL's own default, lsr, needs every volume in both polarities.
    method = traits.Enum("jac", "lsr", argstr="--method=%s", usedefault=True)


class ApplyTopup(fsl.ApplyTOPUP):
    input_spec = ApplyTopupInputSpec


class EddyInputSpec(epi.EddyInputSpec):
    # nipype's lacks a format for its value, and eddy_cpu ignores OMP_NUM_THREADS.
    outlier_type = traits.Enum("sw", "gw", "both", argstr="--ol_type=%s", requires=["repol"])
    nthr = traits.Int(argstr="--nthr=%d", nohash=True)


class Eddy(fsl.Eddy):
    input_spec = EddyInputSpec

    def _use_cuda(self) -> None:
        """The program is the one given as `command`; nipype would put an outdated name in its place."""

    def _list_outputs(self) -> dict[str, Any]:
        # nipype expects a compressed file, whatever FSLOUTPUTTYPE says.
        outputs = super()._list_outputs()
        return outputs | {"out_corrected": outputs["out_corrected"].removesuffix(".gz")}

    def _format_arg(self, name: str, spec: Any, value: Any) -> str:
        # nipype makes it absolute without quoting, which breaks on a folder name with a space.
        return spec.argstr % value if name == "out_base" else super()._format_arg(name, spec, value)


def command(program: Path, threads: int, **environment: str) -> dict[str, Any]:
    """The arguments that every interface here is made with."""
    return {
        "command": shlex.quote(str(program)),
        "output_type": "NIFTI",
        "environ": {"FSLOUTPUTTYPE": "NIFTI", "OMP_NUM_THREADS": str(threads), **environment},
        "terminal_output": "allatonce",
    }
