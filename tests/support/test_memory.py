import psutil
import pytest

import tumatch_jax as tm
from tumatch_jax.support import memory

V2, V1 = "sys/fs/cgroup/job", "sys/fs/cgroup/memory/job"
CAPS = {
    "a parent's cap": (
        {f"{V2}/memory.max": "4000", f"{V2}/memory.current": "0", f"{V2}/step/memory.max": "max"},
        4000,
    ),
    "siblings": ({f"{V2}/memory.max": "4000", f"{V2}/memory.current": "3900"}, 100),
    "page cache": (
        {
            f"{V2}/memory.max": "4000",
            f"{V2}/memory.current": "3900",
            f"{V2}/memory.stat": "anon 600\nfile 3300\nshmem 300\n"
            "active_file 1000\ninactive_file 2000",
        },
        3100,
    ),
    "the tighter of two": (
        {
            f"{V2}/memory.max": "4000",
            f"{V2}/memory.current": "3500",
            f"{V2}/step/memory.max": "1000",
            f"{V2}/step/memory.current": "100",
        },
        500,
    ),
    "version 1": (
        {
            f"{V1}/memory.limit_in_bytes": "4000",
            f"{V1}/memory.usage_in_bytes": "3900",
            f"{V1}/memory.stat": "inactive_file 5\ntotal_inactive_file 200",
        },
        300,
    ),
    "none": ({}, float("inf")),
}


@pytest.mark.parametrize("case", CAPS)
def test_a_schedulers_cap_counts_every_process_under_it(case, tmp_path):
    files, room = CAPS[case]
    for name, text in {"proc/self/cgroup": "0::/job/step", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory._cgroup_room(tmp_path) == room


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="no limit on addresses here")
def test_a_limit_on_addresses_is_respected():
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 10**9, before[1]))
    try:
        memory.require(1e8, "a little", "")
        with pytest.raises(tm.TooLargeError, match=r"1\.2 GB and (0\.9|1\.0) GB is free"):
            memory.require(1.2e9, "too much", "")
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)
