"""Where steps run: in this machine's workers, or through the nipype plugin that --use-plugin names."""

import getpass
import math
import os
import re
import shutil
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

import yaml
from nipype import Workflow
from nipype.pipeline import plugins
from nipype.pipeline.plugins.base import GraphPluginBase, SGELikeBatchManagerBase

from dtidl_bids.base.errors import BadFileError, MissingProgramError, UsageError
from dtidl_bids.base.types import Json
from dtidl_bids.engine.workers import Workers
from dtidl_bids.inputs.text import read_text, to_number

LOCAL = ("MultiProc", "LegacyMultiProc")
# What the process that plans and watches holds.
MANAGER_GB = 0.5


@dataclass(frozen=True)
class Plugin:
    name: str = LOCAL[0]
    arguments: Json = field(default_factory=dict)
    poll_seconds: ClassVar[int] = 3

    def run_graph(self, graph: Workflow, on_status: Any) -> None:
        graph.run(self.name, plugin_args=self.arguments | {"status_callback": on_status})

    @property
    def submits_jobs(self) -> bool:
        return issubclass(getattr(plugins, f"{self.name}Plugin"), SGELikeBatchManagerBase)


Runner = Workers | Plugin


@dataclass(frozen=True)
class Budget:
    """`stated_gb` is --mem, which is held to; the system holds a job to its allocation."""

    cores: int
    threads: int
    allotted_gb: float
    stated_gb: float | None

    @property
    def memory_gb(self) -> float:
        return min(self.allotted_gb, self.stated_gb or math.inf)

    def shared_among(self, scans: int, step_gb: float) -> "Budget":
        """No step keeps two threads as busy as two scans do, so each gets as few as fills the cores."""
        side_by_side = min(max(scans, 1), replace(self, threads=1).workers(step_gb))
        return replace(self, threads=min(self.cores // side_by_side, self.threads))

    def workers(self, step_gb: float) -> int:
        return max(min(self.cores // self.threads, int((self.memory_gb - MANAGER_GB) / step_gb)), 1)


def read_plugin(path: Path) -> Plugin:
    try:
        content = yaml.safe_load(read_text(path))
    except RecursionError:
        raise BadFileError(path, "it is nested too deeply to be a plugin's settings") from None
    except BadFileError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        raise BadFileError(path, f"it is not valid YAML: {' '.join(str(error).split())}") from error
    if not isinstance(content, dict) or not hasattr(plugins, f"{content.get('plugin')}Plugin"):
        raise BadFileError(path, "it must name a nipype plugin, as in `plugin: SLURM`")
    if unknown := set(content) - {"plugin", "plugin_args"}:
        raise BadFileError(path, f"it has the key {min(map(str, unknown))}; only plugin and plugin_args are read")
    name, arguments = content["plugin"], content.get("plugin_args") or {}
    if not isinstance(arguments, dict):
        raise BadFileError(path, "its plugin_args must be a mapping")
    if issubclass(getattr(plugins, f"{name}Plugin"), GraphPluginBase):
        raise BadFileError(path, f"{name} does not wait for its jobs, so no result would be collected")
    if name == "SLURM" and not shutil.which("sbatch"):
        raise MissingProgramError(f"{path}: the SLURM plugin needs sbatch, which is not on PATH")
    for key in {"n_procs", "memory_gb", "max_jobs"} & arguments.keys():
        if (number := to_number(arguments[key])) is None or number < 1:
            raise BadFileError(path, f"its {key} is {arguments[key]!r}; it must be a number from 1 up")
        arguments[key] = number if key == "memory_gb" else int(number)
    return Plugin(name, arguments)


def runner_for(plugin: Plugin, workers: Workers, budget: Budget, step_gb: float, work: Path) -> Runner:
    """`step_gb` is what the largest step is expected to hold."""
    if plugin.name in LOCAL:
        workers.max_jobs = budget.workers(step_gb)
        return workers
    if plugin.submits_jobs and not re.fullmatch(r"[\w/.+@=,-]+", str(work)):
        raise UsageError(f"{work}: nipype's {plugin.name} plugin cannot take spaces or quotes in the work folder")
    arguments: dict[str, Any] = dict(plugin.arguments)
    if plugin.submits_jobs:
        # nipype names its jobs by this, and a batch job may not have it.
        os.environ.setdefault("LOGNAME", getpass.getuser())
    if plugin.name == "SLURM":
        own = str(arguments.get("sbatch_args") or "")
        memory = "" if "--mem" in own else f"--mem={math.ceil(1024 * (budget.stated_gb or step_gb))}M"
        arguments["sbatch_args"] = f"--cpus-per-task={budget.threads} {memory} {own}"
    return Plugin(plugin.name, arguments)
