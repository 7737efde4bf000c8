"""The version, which names the commit. setup.py runs this file alone, so it imports nothing of the package."""

import re
import subprocess
from pathlib import Path

SERIES = "0.1.0"


def commit_of(package: Path) -> str:
    """Its date and hash, and `dirty` after an edit. An archive or a build has them in commit.txt; a clone, in git."""
    stamp = (package / "commit.txt").read_text(encoding="ascii").strip()
    if not stamp.startswith("$"):
        return stamp
    # The folders are named, or git would answer for whatever repository lies further up.
    git = ["git", "--no-optional-locks", f"--git-dir={package.parent / '.git'}", f"--work-tree={package.parent}"]
    try:
        commit, edits = (
            subprocess.run([*git, *words], cwd=package, capture_output=True, check=True).stdout
            for words in (["log", "-1", "--no-show-signature", "--format=%cs %H"], ["status", "--porcelain", "."])
        )
    except (OSError, subprocess.CalledProcessError):
        return "unknown"
    return commit.decode().strip() + " dirty" * bool(edits)


def version_of(commit: str) -> str:
    """
    >>> version_of("2026-01-31 0123456789abcdef dirty")
    '0.1.0+20260131.g0123456.dirty'
    """
    return f"{SERIES}+" + re.sub(r" (\w{7})\w+", r".g\1", commit.replace("-", "")).replace(" ", ".")


COMMIT = commit_of(Path(__file__).resolve().parent)
__version__ = version_of(COMMIT)
