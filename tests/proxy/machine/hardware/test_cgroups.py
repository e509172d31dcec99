import psutil
import pytest

from proxy.machine.hardware import cgroups, memory

MIB = 2**20
V1, V2 = "cgroup cgroup rw,memory", "cgroup2 cgroup2 rw,nsdelegate"


@pytest.mark.parametrize(
    ("membership", "root", "kind", "files", "level"),
    [
        (
            "0::/",
            "/",
            V2,
            {"memory.max": 512, "memory.current": 300, "memory.stat": "inactive_file {}"},
            (200, 512),
        ),
        (
            "0::/system.slice/swapyard.service",
            "/",
            V2,
            {
                "system.slice/memory.max": 400,
                "system.slice/memory.current": 350,
                "system.slice/swapyard.service/memory.max": "max",
                "system.slice/swapyard.service/memory.high": 256,
                "system.slice/swapyard.service/memory.current": 10,
            },
            (206, 256),
        ),
        (
            "5:cpu,cpuacct:/x\n4:memory:/docker/abc\n0::/",
            "/docker/abc",
            V1,
            {
                "memory.limit_in_bytes": 512,
                "memory.usage_in_bytes": 300,
                "memory.stat": "active_file 0\ntotal_active_file {}",
            },
            (200, 512),
        ),
        (
            "4:memory:/a",
            "/a",
            V1,
            {"memory.limit_in_bytes": 2**43 - 1, "memory.stat": "hierarchical_memory_limit {}"},
            (0, 100),
        ),
    ],
    ids=["container", "systemd", "container under v1", "a limit above what is mounted"],
)
def test_ram_is_what_the_tightest_group_leaves(
    tmp_path, monkeypatch, membership, root, kind, files, level
):
    monkeypatch.setattr(cgroups, "OWN", tmp_path)
    (tmp_path / "cgroup").write_text(membership)
    (tmp_path / "mountinfo").write_text(f"36 32 0:33 {root} {tmp_path}/fs rw shared:9 - {kind}\n")
    for name, value in files.items():
        (file := tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(value.format(100 * MIB) if isinstance(value, str) else str(value * MIB))
    assert memory.ram() == tuple(n * MIB for n in level)


def test_without_cgroups_ram_is_the_machines(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "OWN", tmp_path)
    assert memory.ram().total == psutil.virtual_memory().total
