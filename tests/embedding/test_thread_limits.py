"""What sets the number of threads."""

import os

import pytest

from embedding.child import on_linux, run, with_openmp
from lrpd._kernels.limits import cpu_quota, memory_room

pytestmark = on_linux

V2 = "30 23 0:26 {top} {mount} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = "33 32 0:30 {top} {mount} rw,relatime - cgroup cgroup rw,cpu,cpuacct"
MEMORY = "36 32 0:33 {top} {mount} rw,relatime - cgroup cgroup rw,memory"
CPUSET = "35 32 0:32 {top} {mount} rw,relatime - cgroup cgroup rw,cpuset"


def mock_proc(folder, groups, mount_line, files, top="/"):
    """A stand-in for /proc/self, whose cgroup hierarchy holds `files`."""
    mount = folder / "control groups"
    for name, text in files.items():
        (mount / name).parent.mkdir(parents=True, exist_ok=True)
        (mount / name).write_text(f"{text}\n")
    line = mount_line.format(top=top, mount=str(mount).replace(" ", r"\040"))
    (folder / "mountinfo").write_text(f"23 1 254:0 / / rw - ext4 /dev/vda rw\n{line}\n")
    (folder / "cgroup").write_text(f"{groups}\n")
    return str(folder)


def v1_files(quota, group="."):
    return {f"{group}/cpu.cfs_quota_us": quota, f"{group}/cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    ("groups", "mount", "top", "files", "expected"),
    [
        ("0::/", V2, "/", {"cpu.max": "400000 100000"}, 4),
        ("0::/", V2, "/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", V2, "/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", V2, "/", {"cpu.max": "max 100000"}, None),
        ("0::/a/b", V2, "/", {"a/cpu.max": "300 100", "a/b/cpu.max": "max 100"}, 3),
        ("0::/a/b", V2, "/", {"a/cpu.max": "300 100", "a/b/cpu.max": "200 100"}, 2),
        ("0::/a", V2, "/", {"other/cpu.max": "100 100"}, None),
        ("0::/", V2, "/", {"cpu.max": "nonsense"}, None),
        ("0::/", V2, "/", {"cpu.max": "100 0"}, None),
        ("4:cpu,cpuacct:/job\n3:cpuset:/\n0::/", V1, "/", v1_files(250_000, "job"), 3),
        ("4:cpu,cpuacct:/docker/f0", V1, "/docker/f0", v1_files(200_000), 2),
        ("4:cpu,cpuacct:/docker/f0/a", V1, "/docker/f0", v1_files(200_000, "a"), 2),
        ("4:cpu,cpuacct:/", V1, "/", v1_files(-1), None),
        ("4:cpu,cpuacct:/\n3:cpuset:/", CPUSET, "/", v1_files(100_000), None),
    ],
)
def test_the_quota_is_read_from_either_version(tmp_path, groups, mount, top, files, expected):
    assert cpu_quota(mock_proc(tmp_path, groups, mount, files, top)) == expected


@pytest.mark.parametrize(
    ("groups", "mount", "files", "kilobytes"),
    [
        ("0::/", V2, {"memory.max": "max"}, 1000 + 200),
        ("0::/a/b", V2, {"a/memory.max": 512_000, "a/b/memory.max": "max"}, 500 + 200),
        ("0::/", V2, {"memory.max": 512_000, "memory.swap.max": 0}, 500),
        ("4:memory:/", MEMORY, {"memory.limit_in_bytes": 2**63 - 4096}, 1000 + 200),
        ("4:memory:/a", MEMORY, {"a/memory.memsw.limit_in_bytes": 307_200}, 300),
    ],
)
def test_the_room_in_memory_is_read_from_either_version(tmp_path, groups, mount, files, kilobytes):
    (own := tmp_path / "self").mkdir()
    (tmp_path / "meminfo").write_text("MemTotal:  1000 kB\nMemFree: 5 kB\nSwapTotal: 200 kB\n")
    (own / "status").write_text("VmSize:\t 900 kB\nRssAnon:\t 70 kB\n")
    assert memory_room(mock_proc(own, groups, mount, files)) == 1024 * (kilobytes - 70)


def test_a_system_without_cgroups_has_no_quota(tmp_path):
    assert cpu_quota(str(tmp_path)) is None
    assert memory_room(str(tmp_path)) == float("inf")


def in_container(folder, cpu_max, code, **settings):
    """Runs `code` with the mock files in place of /proc/self's."""
    proc = mock_proc(folder, "0::/", V2, {"cpu.max": cpu_max})
    return run(
        f"""
        import builtins, os
        real_open = builtins.open
        mocks = {{"/proc/self/" + name: {proc!r} + "/" + name for name in ("cgroup", "mountinfo")}}
        builtins.open = lambda path, *a, **k: real_open(mocks.get(path, path), *a, **k)
        from threadpoolctl import threadpool_info, threadpool_limits
        from workload import allowed_threads, fingerprint, live_threads
        def threads_used():
            fingerprint()
            return live_threads()
        {code}
        """,
        **settings,
    )


def several_cpus():
    cpus = len(os.sched_getaffinity(0))
    return cpus if cpus > 1 else pytest.skip("needs two CPUs")


@with_openmp
def test_a_quota_sets_the_default_and_threadpoolctl_overrides_it(tmp_path):
    cpus = several_cpus()
    code = f"""
        seen = [allowed_threads(), threads_used()]
        seen += [i["num_threads"] for i in threadpool_info() if i["user_api"] == "openmp"]
        with threadpool_limits({cpus + 1}, "openmp"):
            seen.append(allowed_threads())
        print(json.dumps([*seen, allowed_threads()]))
        """
    assert in_container(tmp_path, "50000 100000", code) == [1, 1, cpus, cpus + 1, 1]


@with_openmp
def test_the_environment_overrides_a_quota_and_threadpoolctl_overrides_both(tmp_path):
    code = """
        with threadpool_limits(1):
            limited = threads_used()
        print(json.dumps([limited, threads_used()]))
        """
    assert in_container(tmp_path, "50000 100000", code, OMP_NUM_THREADS="3") == [1, 3]


@with_openmp
def test_without_a_quota_the_default_is_every_cpu_in_the_mask(tmp_path):
    cpus = several_cpus()
    code = """
        from lrpd._kernels import kernels
        before = allowed_threads()
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        print(json.dumps([before, allowed_threads(), kernels.build_info()["compiler"]]))
        """
    before, after, compiler = in_container(tmp_path, "max 100000", code)
    assert before == cpus
    # LLVM's runtime reads the mask only once.
    assert after == (1 if compiler.startswith("GCC") else cpus)


def test_a_mask_set_before_the_import_limits_the_threads():
    assert run(
        """
        import os
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        from workload import allowed_threads, fingerprint, live_threads
        fingerprint()
        print(json.dumps([allowed_threads(), live_threads()]))
        """
    ) == [1, 1]
