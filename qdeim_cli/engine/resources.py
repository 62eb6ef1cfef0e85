"""How much memory and how many cores the job was given."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

from ..errors import QdeimError, UsageError

MIB = 1 << 20
_GIB = 1 << 30
_UNIT_BYTES = {"": 1, "k": 1 << 10, "m": MIB, "g": _GIB, "t": 1 << 40}
_SIZE_PATTERN = r"\s*(?P<number>\d+\.?\d*|\.\d+)\s*(?:(?P<unit>[kmgt])i?)?b?\s*"
_DEFAULT_SHARE = 0.25
_LEAST_DEFAULT_MEMORY = 8 * MIB
_CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def parse_size(size: str | int) -> int:
    """Count the bytes in `256M`, `4GiB` or `1.5 GB`. As in Slurm, every unit is binary."""
    match = re.fullmatch(_SIZE_PATTERN, str(size).lower())
    count = 0
    if match:
        count = int(float(match["number"]) * _UNIT_BYTES[match["unit"] or ""])
    if count < 1:
        raise UsageError(f"--memory cannot be '{size}'; write a size such as 256M or 4GiB")
    return count


def format_size(count: float) -> str:
    """Write a size as `parse_size` accepts it, rounded up."""
    if count >= 10 * _GIB:
        return f"{math.ceil(count / _GIB)}GiB"
    if count >= MIB:
        return f"{math.ceil(count / MIB)}MiB"
    return f"{math.ceil(count / 1024)}KiB"


def require_memory(budget: int, needed: float, purpose: str) -> None:
    """Refuse work that needs more bytes than the budget has, and name the --memory that would do."""
    if needed > budget:
        raise QdeimError(f"{purpose} needs --memory {format_size(needed)} or more; the budget is {format_size(budget)}")


def _setting(name: str) -> int | None:
    """Read the number that an environment variable starts with. Zero counts as unset."""
    match = re.match(r"\d+", os.environ.get(name, ""))
    if not match:
        return None
    return int(match[0]) or None


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control groups for a controller, and those of their ancestors."""
    if not _CGROUP_MEMBERSHIP.exists():
        return
    for line in _CGROUP_MEMBERSHIP.read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:  # version 2 has one tree for all
            root = _CGROUP_ROOT
        elif controller in controllers.split(","):
            root = _CGROUP_ROOT / controller
        else:
            continue
        path = Path(group.lstrip("/"))
        for folder in (path, *path.parents):
            yield root / folder


def _read_limit(*paths: Path) -> list[int]:
    """Read the numbers in these files of a control group. Return none if the group sets no such limit."""
    numbers: list[int] = []
    try:
        for path in paths:
            numbers.extend(int(word) for word in path.read_text().split())
    except (OSError, ValueError):  # no such file, or "max"
        return []
    if any(number <= 0 for number in numbers):
        return []
    return numbers


def cgroup_memory() -> list[int]:
    """List the limits in bytes that control groups set."""
    limits = []
    for folder in _cgroup_folders("memory"):
        limits += _read_limit(folder / "memory.max")  # version 2
        limits += _read_limit(folder / "memory.limit_in_bytes")  # version 1
    return limits


def cgroup_cores() -> list[int]:
    """List the CPU quotas of control groups, rounded up to whole cores. Threads beyond one are throttled together."""
    cores = []
    for folder in _cgroup_folders("cpu"):
        version_2 = _read_limit(folder / "cpu.max")
        version_1 = _read_limit(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        for limit in (version_2, version_1):
            if limit:
                quota, period = limit
                cores.append(math.ceil(quota / period))
    return cores


def default_memory(ranks_on_node: int = 1) -> int:
    """Return a share of the memory limit. It ignores what is free now, so that runs repeat."""
    return max(_LEAST_DEFAULT_MEMORY, int(memory_limit(ranks_on_node) * _DEFAULT_SHARE))


def memory_limit(ranks_on_node: int = 1) -> int:
    """Return the tightest limit on one rank's memory: the machine's, a control group's or Slurm's."""
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    node_limits = [installed, *cgroup_memory()]
    megabytes_per_node = _setting("SLURM_MEM_PER_NODE")
    if megabytes_per_node:
        node_limits.append(megabytes_per_node * MIB)
    limit = min(node_limits) // ranks_on_node

    megabytes_per_cpu = _setting("SLURM_MEM_PER_CPU")
    if megabytes_per_cpu:
        cpus = _setting("SLURM_CPUS_PER_TASK") or 1
        limit = min(limit, cpus * megabytes_per_cpu * MIB)
    return limit


def usable_cores() -> set[int]:
    """Return the numbers of the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return set(os.sched_getaffinity(0))
    return set(range(os.cpu_count() or 1))


def default_threads(ranks_on_cores: int = 1) -> int:
    """Return this rank's share of the cores, or fewer threads if OpenMP's or Slurm's setting says so."""
    cores = min([len(usable_cores()), *cgroup_cores()])
    threads = cores // ranks_on_cores
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        limit = _setting(name)
        if limit:
            threads = min(threads, limit)
    return max(1, threads)
