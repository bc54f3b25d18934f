"""The releases, from this clone's history, to measure against."""

import compileall
import contextlib
import io
import subprocess
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
RELEASES = {"0.1.0": "932b3d7", "0.2.0": "fbfd068"}
LATEST = max(RELEASES)


@contextlib.contextmanager
def versions(release=LATEST):
    """The folders that hold the old package and this one, with bytecode as pip leaves it."""
    archive = subprocess.check_output(["git", "archive", RELEASES[release], "jdirlin"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as old, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(old, filter="data")
        for folder in (Path(old), ROOT):
            compileall.compile_dir(folder / "jdirlin", quiet=1)
        yield old, str(ROOT)
