"""Stamps the commit into what is built, since git is not there to ask afterwards. All else is in pyproject.toml."""

import runpy
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py
from setuptools.command.sdist import sdist

VERSION = runpy.run_path("dtidl_bids/version.py")


def stamp(root):
    path = Path(root, "dtidl_bids", "commit.txt")
    # It may be a hard link to the checkout's.
    path.unlink(missing_ok=True)
    path.write_text(f"{VERSION['COMMIT']}\n", encoding="ascii")


class Build(build_py):
    def run(self):
        super().run()
        if not self.editable_mode:
            stamp(self.build_lib)


class Source(sdist):
    def make_release_tree(self, base_dir, files):
        super().make_release_tree(base_dir, files)
        stamp(base_dir)


setup(version=VERSION["__version__"], cmdclass={"build_py": Build, "sdist": Source})
