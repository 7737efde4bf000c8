"""Finding FSL's programs, whose names differ between releases."""

import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Programs:
    topup: Path | None = None
    applytopup: Path | None = None
    eddy_cpu: Path | None = None
    eddy_gpu: Path | None = None

    def usable(self, cuda: bool) -> frozenset[str]:
        found = {"topup": self.topup and self.applytopup, "eddy": self.eddy_cpu or (cuda and self.eddy_gpu)}
        return frozenset(name for name, present in found.items() if present)


def find_programs() -> Programs:
    folders = [Path(os.environ["FSLDIR"], "bin")] if os.environ.get("FSLDIR") else []
    folders += [Path(entry) for entry in os.get_exec_path() if entry]
    folders = [folder for folder in folders if os.access(folder, os.R_OK | os.X_OK)]

    def first(*names: str) -> Path | None:
        found = (shutil.which(name, path=os.pathsep.join(map(str, folders))) for name in names)
        return next((Path(path).absolute() for path in found if path), None)

    versioned = {path.name for folder in folders for path in folder.glob("eddy_cuda[0-9]*")}
    newest_first = sorted(versioned, key=lambda name: [int(part) for part in re.findall(r"\d+", name)], reverse=True)
    return Programs(
        first("topup"), first("applytopup"), first("eddy_cpu", "eddy_openmp", "eddy"), first("eddy_cuda", *newest_first)
    )


def takes_thread_count(program: Path) -> bool:
    """Whether to pass --nthr. GPU builds abort on it, and the `eddy` wrapper may pick one; old builds lack it."""
    if program.name.startswith("eddy"):
        return program.name == "eddy_cpu"
    usage = subprocess.run([program, "--help"], capture_output=True, text=True, errors="replace", check=False)
    return "--nthr" in usage.stdout + usage.stderr


def topup_configuration(topup: Path) -> Path | None:
    """topup itself looks only in $FSLDIR, which need not be set. It lies in bin/, or a wrapper in share/fsl/bin/."""
    roots = [Path(os.environ["FSLDIR"])] if os.environ.get("FSLDIR") else []
    for root in (*roots, *topup.resolve().parents[:4], *topup.parents[:4]):
        if os.access(found := root / "etc/flirtsch/b02b0.cnf", os.R_OK):
            return found.absolute()
    # A wrapper, as around a container, may set FSLDIR itself.
    return None


def visible_device(index: int | None) -> dict[str, str]:
    """The environment in which a program's first GPU is the one that torch calls `index`."""
    if not index:
        return {}
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    return {"CUDA_VISIBLE_DEVICES": listed.split(",")[index].strip() if listed else str(index)}
