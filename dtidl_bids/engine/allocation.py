"""The cores and memory that this process may use, which under a scheduler or in a container are not the machine's."""

import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

import psutil

GB = 1 << 30


def cores(environment: Mapping[str, str] = os.environ, system: Path = Path("/")) -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _control_groups("cpu", system):
        quota = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if quota:
            limits.append(max(quota[0] // quota[1], 1))
    return min(*limits, _slurm_cores(environment) or limits[0])


def memory_gb(environment: Mapping[str, str] = os.environ, system: Path = Path("/")) -> float:
    limits = [psutil.virtual_memory().total]
    for folder in _control_groups("memory", system):
        limits += _numbers(folder / "memory.max") or _numbers(folder / "memory.limit_in_bytes")
    per_core = _count(environment, "SLURM_MEM_PER_CPU") * (_slurm_cores(environment) or 1)
    megabytes = _count(environment, "SLURM_MEM_PER_NODE") or per_core or math.inf
    return min(min(limits) / GB, megabytes / 1024)


def _count(environment: Mapping[str, str], name: str) -> int:
    return int(environment[name]) if environment.get(name, "").isdecimal() else 0


def _slurm_cores(environment: Mapping[str, str]) -> int:
    return _count(environment, "SLURM_CPUS_PER_TASK") or _count(environment, "SLURM_CPUS_ON_NODE")


def _control_groups(controller: str, system: Path) -> Iterator[Path]:
    """This process's group and all above it, in both versions of cgroups: a limit on any of them holds."""
    try:
        lines = (system / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            yield from (system / "sys/fs/cgroup" / controllers / part for part in (group, *group.parents))


def _numbers(*files: Path) -> list[int]:
    """Nothing where a file is absent or says that there is no limit, as `max` and -1 do."""
    try:
        words = [word for file in files for word in file.read_text().split()]
    except OSError:
        return []
    return [int(word) for word in words] if all(word.isdecimal() for word in words) else []
