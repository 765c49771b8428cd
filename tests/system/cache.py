"""The folder in which downloaded tools and the guest's image are kept between runs."""

import fcntl
import hashlib
import os
import shutil
from contextlib import contextmanager
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("QSYNCD_TEST_CACHE") or CHECKOUT / ".cache").resolve()


@contextmanager
def locked(path):
    """Hold a lock, which the kernel releases however the process ends."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def cached(name, recipe, build):
    """Return a folder that `build(folder)` has filled, building it again when `recipe` has changed."""
    folder = CACHE / name
    stamp = folder / ".recipe"
    digest = hashlib.sha256(repr((str(folder), recipe)).encode()).hexdigest()
    with locked(CACHE / f"{name}.lock"):
        if not (stamp.exists() and stamp.read_text() == digest):
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            build(folder)
            stamp.write_text(digest)
    return folder
