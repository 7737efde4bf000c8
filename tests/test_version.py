import shutil
import subprocess
from pathlib import Path

import pytest

from dtidl_bids.version import commit_of, version_of

ROOT = Path(__file__).parents[1]


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_the_version_follows_a_clone_and_is_stamped_into_its_archive(tmp_path):
    def git(*words):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
        return subprocess.check_output(["git", "-C", tmp_path, *identity, *words], text=True).strip()

    def expected():
        return f"0.1.0+{git('log', '-1', '--format=%cs').replace('-', '')}.g{git('rev-parse', 'HEAD')[:7]}"

    (package := tmp_path / "dtidl_bids").mkdir()
    (package / "commit.txt").write_text("$Format:%cs %H$\n")
    shutil.copy(ROOT / ".gitattributes", tmp_path)
    assert version_of(commit_of(package)) == "0.1.0+unknown"
    git("init", "--quiet")
    for number in range(2):
        (package / "code.py").write_text(f"step = {number}")
        assert number == 0 or version_of(commit_of(package)) == f"{expected()}.dirty"
        git("add", ".")
        git("commit", "--quiet", "--message", "Change the code")
        assert version_of(commit_of(package)) == expected()

    git("archive", "-o", "archive.zip", "HEAD")
    shutil.unpack_archive(tmp_path / "archive.zip", tmp_path / "archive")
    assert version_of(commit_of(tmp_path / "archive/dtidl_bids")) == expected()
    # A copy that lies in some repository is not that repository's commit.
    assert commit_of(shutil.copytree(package, tmp_path / "vendored/dtidl_bids")) == "unknown"
