"""A disk cache of machine code whose failures cost time only.

An entry is a SHA-256 digest and then its contents. A damaged entry counts as missing, and a folder
that cannot be written is ignored. Deleting the folder is always safe.
"""

import contextlib
import hashlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

import platformdirs

_DIGEST_SIZE = hashlib.sha256().digest_size
_MAX_ENTRIES = 2000

# Finding the home folder raises RuntimeError for an account that has none.
_FAILURES = (OSError, RuntimeError)


def _file(key: str) -> Path:
    folder = os.environ.get("POPSSM_CACHE_DIR")
    if not folder:
        parent = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir()
        folder = os.path.join(parent, "pymc_popssm")
    return Path(folder) / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.popssm"


@contextlib.contextmanager
def drafting(file: Path, durable: bool = True) -> Iterator[Path]:
    """A name to write to, which then replaces the file at once; if ``durable``, from the disk.

    `tempfile` is no use here: on Windows it retries almost without end in a folder that it cannot
    write to.
    """
    draft = file.with_name(f"{file.name}.{uuid.uuid4().hex[:12]}.partial")
    try:
        yield draft
        if durable:
            with draft.open("r+b") as written:
                os.fsync(written.fileno())
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


def load(key: str) -> bytes | None:
    with contextlib.suppress(*_FAILURES):
        stored = _file(key).read_bytes()
        digest, contents = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
        if hashlib.sha256(key.encode() + contents).digest() == digest:
            with contextlib.suppress(OSError):  # many systems note a read only once a day
                os.utime(_file(key))
            return contents
    return None


def save(key: str, contents: bytes) -> None:
    with contextlib.suppress(*_FAILURES):
        file = _file(key)
        file.parent.mkdir(parents=True, exist_ok=True)
        with drafting(file, durable=False) as draft:  # the digest would show any damage
            draft.write_bytes(hashlib.sha256(key.encode() + contents).digest() + contents)
        entries = list(file.parent.glob("*.popssm"))
        if len(entries) > _MAX_ENTRIES:
            for entry in sorted(entries, key=os.path.getmtime)[: _MAX_ENTRIES // 2]:
                entry.unlink(missing_ok=True)
