"""What this process may use. A container or a batch job gets less than the machine has."""

from contextlib import suppress
from pathlib import Path


def usable_cores() -> int:
    from dask.system import cpu_count

    return cpu_count()


def available_memory() -> int:
    import psutil

    return min([int(psutil.virtual_memory().available), *group_memory_limits()])


def group_memory_limits(
    groups: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> list[int]:
    """The memory limits of this process's Linux control group, in version 1 or 2, and of its ancestors."""
    limits = []
    for line in groups.read_text().splitlines() if groups.exists() else []:
        _, controllers, name = line.split(":", 2)
        if controllers in ("", "memory"):
            group = Path(name.lstrip("/"))
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # no such file, or "max"
                    limits.append(int((root / controllers / folder / file).read_text()))
    return limits
