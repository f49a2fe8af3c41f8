"""Caps on memory and cores, read from invented copies of /proc and /sys."""

import os

import pytest

from dfa4sil import Dfa4silError
from dfa4sil.runtime import cgroups
from dfa4sil.runtime.memory import memory_available
from dfa4sil.runtime.threads import available_cores
from support import quick_fit

V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
    "33 32 0:30 {0} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "35 32 0:32 {0} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
    "36 32 0:33 {0} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
)


def version_1(folder):
    return {
        f"memory/{folder}memory.limit_in_bytes": 100_000_000,
        f"memory/{folder}memory.usage_in_bytes": 50_000_000,
        f"memory/{folder}memory.stat": "inactive_file 0\ntotal_inactive_file 20000000",
        f"cpu,cpuacct/{folder}cpu.cfs_quota_us": 250_000,
        f"cpu,cpuacct/{folder}cpu.cfs_period_us": 100_000,
    }


def version_2(folder):
    return {
        f"{folder}memory.max": 100_000_000,
        f"{folder}memory.current": 50_000_000,
        f"{folder}memory.stat": "anon 30000000\nactive_file 5000000\ninactive_file 15000000",
        f"{folder}cpu.max": "250000 100000",
    }


MACHINES = {
    "systemd": ("0::/user.slice/run.scope", V2, version_2("user.slice/run.scope/")),
    "Slurm, with the cap on the job": (
        "0::/slurm/job_7/step_0",
        V2,
        version_2("slurm/job_7/")
        | {"slurm/job_7/step_0/memory.max": "max", "slurm/job_7/step_0/cpu.max": "max 100000"}
        | {"slurm/job_8/memory.max": 1, "slurm/memory.max": 200_000_000},
    ),
    "Slurm, version 1": (
        "4:memory:/slurm/job_7/step_0\n3:cpuset:/\n2:cpu,cpuacct:/slurm/job_7/step_0\n0::/",
        V1.format("/"),
        version_1("slurm/job_7/")
        | {"cpu,cpuacct/cpu.cfs_quota_us": -1, "cpu,cpuacct/cpu.cfs_period_us": 100_000},
    ),
    "a container": ("0::/", V2, version_2("")),
    "a container, version 1": (
        "4:memory:/docker/ab\n2:cpu,cpuacct:/docker/ab",
        V1.format("/docker/ab"),
        version_1(""),
    ),
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)

    def build(groups, mounts, caps):
        files = {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
        for name, text in (files | {f"sys/fs/cgroup/{k}": v for k, v in caps.items()}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return build


@pytest.mark.parametrize("name", MACHINES)
def test_a_cap_is_found_wherever_it_is_set(machine, name, small_study):
    machine(*MACHINES[name])
    assert (memory_available(), available_cores()) == (70_000_000, 3)
    with pytest.raises(Dfa4silError, match=r"0\.1 GB is free"):
        quick_fit(small_study)


def test_without_control_groups_nothing_is_capped(machine):
    assert memory_available() > 70_000_000
    assert available_cores() == 64
