import os

import pytest

from dtidl_bids.engine import allocation

V1 = "4:memory:/slurm/job\n2:cpu,cpuacct:/slurm/job\n"
V2 = "0::/slurm/job\n"


@pytest.fixture
def system(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(32)), raising=False)

    def lay_out(groups, files):
        for name, content in [("proc/self/cgroup", groups), *((f"sys/fs/cgroup/{k}", v) for k, v in files.items())]:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}")
        return tmp_path

    return lay_out


@pytest.mark.parametrize(
    ("groups", "files", "environment", "expected"),
    [
        (V2, {"slurm/job/cpu.max": "max 100000"}, {}, 32),
        (V2, {"slurm/job/cpu.max": "max 100000", "slurm/cpu.max": "450000 100000"}, {}, 4),
        (V2, {"cpu.max": "50000 100000"}, {}, 1),
        (V1, {"cpu,cpuacct/cpu.cfs_quota_us": 300000, "cpu,cpuacct/cpu.cfs_period_us": 100000}, {}, 3),
        (V1, {"cpu,cpuacct/cpu.cfs_quota_us": -1, "cpu,cpuacct/cpu.cfs_period_us": 100000}, {}, 32),
        ("", {}, {"SLURM_CPUS_PER_TASK": "6", "SLURM_CPUS_ON_NODE": "12"}, 6),
        ("", {}, {"SLURM_CPUS_ON_NODE": "64"}, 32),
    ],
)
def test_cores_are_the_least_of_affinity_cgroup_and_slurm(system, groups, files, environment, expected):
    assert allocation.cores(environment, system(groups, files)) == expected


@pytest.mark.parametrize(
    ("groups", "files", "environment", "expected"),
    [
        (V2, {"slurm/job/memory.max": "max", "slurm/memory.max": 1 << 30}, {}, 1),
        (V1, {"memory/slurm/job/memory.limit_in_bytes": 1 << 29}, {"SLURM_MEM_PER_NODE": "0"}, 0.5),
        (V2, {"memory.max": 1 << 30}, {"SLURM_MEM_PER_NODE": "768"}, 0.75),
        ("", {}, {"SLURM_MEM_PER_CPU": "256", "SLURM_CPUS_PER_TASK": "4"}, 1),
    ],
)
def test_memory_is_the_least_of_cgroup_and_slurm(system, groups, files, environment, expected):
    assert allocation.memory_gb(environment, system(groups, files)) == expected
