"""How much memory and how many cores the job was given."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ..errors import QdeimError, UsageError

MIB = 1 << 20
_DEFAULT_SHARE = 0.25
_CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def parse_size(size: str | int) -> int:
    """Bytes from `256M`, `4GiB` or `1.5 GB`. As in Slurm, every unit is binary."""
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])i?)?b?\s*", str(size).lower())
    count = int(float(match[1]) * 1024 ** " kmgt".index(match[2] or " ")) if match else 0
    if count < 1:
        raise UsageError(f"--memory cannot be '{size}'; write a size such as 256M or 4GiB")
    return count


def format_size(count: float) -> str:
    """A size that `parse_size` accepts, rounded up."""
    for unit, size in (("GiB", 1 << 30), ("MiB", MIB)):
        if count >= size * (10 if unit == "GiB" else 1):
            return f"{math.ceil(count / size)}{unit}"
    return f"{math.ceil(count / 1024)}KiB"


def require_memory(budget: int, needed: float, purpose: str) -> None:
    if needed > budget:
        raise QdeimError(f"{purpose} needs --memory {format_size(needed)} or more; the budget is {format_size(budget)}")


def _setting(name: str) -> int | None:
    match = re.match(r"\d+", os.environ.get(name, ""))
    return (int(match[0]) or None) if match else None


def _cgroup_settings(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files, for each of this process's control groups and their ancestors that sets a limit."""
    for line in _CGROUP_MEMBERSHIP.read_text().splitlines() if _CGROUP_MEMBERSHIP.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        base, path = _CGROUP_ROOT / controller if controllers else _CGROUP_ROOT, Path(group.lstrip("/"))
        for folder in (path, *path.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                numbers = [int(word) for name in names for word in (base / folder / name).read_text().split()]
                if min(numbers) > 0:
                    yield numbers


def cgroup_memory() -> list[int]:
    """Limits in bytes, from control groups of version 2 or 1."""
    return [limit for name in ("memory.max", "memory.limit_in_bytes") for limit, *_ in _cgroup_settings("memory", name)]


def cgroup_cores() -> list[int]:
    """CPU quotas, rounded up to whole cores. Threads beyond a quota are throttled together."""
    versions = ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")
    return [-(-quota // period) for names in versions for quota, period in _cgroup_settings("cpu", *names)]


def default_memory(ranks_on_node: int = 1) -> int:
    """Return a share of the memory limit. It ignores what is free now, so that runs repeat."""
    return max(8 * MIB, int(memory_limit(ranks_on_node) * _DEFAULT_SHARE))


def memory_limit(ranks_on_node: int = 1) -> int:
    """Return the tightest limit on one rank's memory: the machine's, a control group's or Slurm's."""
    per_node = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *cgroup_memory()]
    if megabytes := _setting("SLURM_MEM_PER_NODE"):
        per_node.append(megabytes * MIB)
    limit = min(per_node) // ranks_on_node
    if megabytes := _setting("SLURM_MEM_PER_CPU"):
        limit = min(limit, megabytes * MIB * (_setting("SLURM_CPUS_PER_TASK") or 1))
    return limit


def usable_cores() -> set[int]:
    return set(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def default_threads(ranks_on_cores: int = 1) -> int:
    limits = [len(usable_cores()) // ranks_on_cores, _setting("OMP_NUM_THREADS"), _setting("SLURM_CPUS_PER_TASK")]
    limits += [cores // ranks_on_cores for cores in cgroup_cores()]
    return max(1, min(limit for limit in limits if limit is not None))
