"""How much more memory this process may take. Nothing is cached, since every cap can change."""

import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_UNKNOWN = 16 * 10**9  # for a machine that does not tell
_MAPPED = 300 * 10**6  # address space for the libraries, buffers and threads that a fit adds
# By file system: a control group's limit, its use, and the prefix of its totals in memory.stat.
_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _number(path: Path) -> int | None:
    text = _text(path).strip()
    return int(text) if text.isdecimal() else None


def _table(path: Path) -> dict[str, int]:
    """The lines of the form `name: 12` or `name 12`."""
    return {name: int(n) for name, n in re.findall(r"^(\w+):?[ \t]+(\d+)", _text(path), re.M)}


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _groups() -> Iterator[tuple[str, Path]]:
    """The file system and folder of this process's control groups, and of all that hold them."""
    paths = {}
    for controllers, path in re.findall(r"^\d+:([^:\n]*):(.*)", _text(_PROCESS / "cgroup"), re.M):
        if not controllers or "memory" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for root, point, system, options in re.findall(mounts, _text(_PROCESS / "mountinfo"), re.M):
        if system in paths and (system == "cgroup2" or "memory" in options.split(",")):
            path = paths[system]
            root = _unescaped(root)
            # A container sees only its own branch, mounted as if it were the whole tree.
            inside = path.is_relative_to(root) and ".." not in path.parts
            branch = path.relative_to(root) if inside else PurePosixPath()
            yield from ((system, Path(_unescaped(point), p)) for p in (branch, *branch.parents))


def _in_groups(resident: int) -> Iterator[tuple[float, str]]:
    for system, folder in _groups():
        limit_file, use_file, prefix = _FILES[system]
        limit = _number(folder / limit_file)
        if limit is not None:
            use = _number(folder / use_file)
            counts = _table(folder / "memory.stat")
            cached = sum(counts.get(f"{prefix}{age}_file", 0) for age in ("active", "inactive"))
            yield limit - (resident if use is None else use - cached), "under its cgroup's limit"


def _in_process(status: dict[str, int]) -> Iterator[tuple[float, str]]:
    if sys.platform != "win32":
        import resource

        for name, use in (("RLIMIT_AS", "VmSize"), ("RLIMIT_DATA", "VmData")):
            limit = resource.getrlimit(getattr(resource, name))[0]
            if limit != resource.RLIM_INFINITY:
                yield limit - 1024 * status.get(use, 0) - _MAPPED, f"under {name}"


def _machine() -> float:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _UNKNOWN
    return total if total > 0 else _UNKNOWN


def spare_memory() -> tuple[float, str]:
    """The bytes that are left under the tightest cap, and words for that cap."""
    status = _table(_PROCESS / "status")
    resident = 1024 * status.get("RssAnon", 0)
    caps = [(_machine() - resident, "on this machine"), *_in_process(status), *_in_groups(resident)]
    spare, cap = min(caps)
    return max(spare, 0), cap
