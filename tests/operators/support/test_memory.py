import numpy as np
import pytest

import odlrecon as orc
from odlrecon.operators.support import memory


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used"),
    [
        ("0::/job/step", "job", "memory.max", "anon"),
        ("0::/", ".", "memory.max", "anon"),
        ("4:memory:/docker/abc", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_a_containers_limit_counts(tmp_path, monkeypatch, line, folder, limit, used):
    for name in ("_PROCESS", "_GROUPS"):
        monkeypatch.setattr(memory, name, tmp_path)
    (tmp_path / folder / "step").mkdir(parents=True)
    (tmp_path / "cgroup").write_text(f"9:cpu:/\n{line}\n")
    (tmp_path / folder / "step" / limit).write_text("max\n")
    (tmp_path / folder / limit).write_text("300000000\n")
    (tmp_path / folder / "memory.stat").write_text(f"{used}_thp 7\n{used} 100000000\n")
    assert memory.usable_memory() == 2e8


def test_the_address_space_that_is_left_counts(tmp_path, monkeypatch):
    resource = pytest.importorskip("resource")
    limits = {resource.RLIMIT_AS: 300_000_000}
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: [limits.get(kind, resource.RLIM_INFINITY)]
    )
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    (tmp_path / "status").write_text("VmSize:\t  100000 kB\n")
    assert memory.usable_memory() == 3e8 - 1.024e8


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"spacing": 1e-7}, "GB of memory"),
        ({"shape": (4, 4, 10**12)}, "GB of memory"),
        ({"shape": 10**400}, "GB of memory"),
        ({"spacing": 1e300}, "out of range"),
    ],
)
def test_a_scan_refuses_an_absurd_grid(grid, message):
    data = np.ones((2, 8, 4))
    scan = orc.Scan(data=data, weights=data, geometry=orc.parallel_beam([0, 1], (8, 4), 1))
    with pytest.raises(orc.InputError, match=message):
        scan.projector(**grid)
