"""Print the path of the machine's newest Python, or nothing if this one's series is the newest."""

import os
import re
import subprocess
import sys
from pathlib import Path

# A pre-release has no JAX yet, and a Python without ensurepip cannot make an environment.
PROBE = "import ensurepip, sys; assert sys.version_info[3] == 'final'; print(*sys.version_info[:3])"


def candidates() -> list[Path]:
    """Those on the PATH, and those that pyenv and uv keep."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")) / "versions"
    uv = Path(os.environ.get("UV_PYTHON_INSTALL_DIR", Path.home() / ".local/share/uv/python"))
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("*/bin"), *uv.glob("*/bin")]
    paths = (path for folder in folders for path in folder.glob("python3.*"))
    return [path for path in paths if re.fullmatch(r"python3\.\d+", path.name)]


def version_of(path: Path) -> tuple[int, ...]:
    """Empty for one that does not run."""
    try:
        run = subprocess.run([path, "-c", PROBE], capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired):
        return ()
    return () if run.returncode else tuple(map(int, run.stdout.split()))


if __name__ == "__main__":
    version, path = max(((version_of(path), path) for path in candidates()), default=((), None))
    if version[:2] > sys.version_info[:2]:
        print(path)
