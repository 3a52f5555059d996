"""A disk cache that is private to the user, bounded, and safe among concurrent processes."""

import contextlib
import hashlib
import os
import sys
import threading
from pathlib import Path

SIZE_LIMIT = 256 * 2**20
_SUFFIX = ".entry"
_PARTIAL = ".partial"
_CHECKSUM_BYTES = 32
_TRIM_ONE_WRITE_IN = 32


def cache_directory() -> Path | None:
    """`$STANLITE_CACHE_DIR`, else the platform's cache for this user.

    None when it cannot be written, or when another user could plant machine code in it.
    """
    try:
        directory = Path(os.environ.get("STANLITE_CACHE_DIR") or _platform_directory()).expanduser()
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        if sys.platform != "win32":
            status = directory.stat()
            if status.st_uid != os.geteuid() or status.st_mode & 0o002:
                return None
    except (OSError, RuntimeError):  # RuntimeError: there is no home directory.
        return None
    return directory if os.access(directory, os.W_OK | os.X_OK) else None


def _platform_directory() -> Path:
    if sys.platform == "win32":
        base = os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local"
    elif sys.platform == "darwin":
        base = Path.home() / "Library" / "Caches"
    else:
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(base) / "stanlite"


def cache_key(*parts: str) -> str:
    """A name for the entry that these strings determine."""
    digest = hashlib.sha256()
    for part in parts:
        encoded = part.encode(errors="surrogatepass")
        digest.update(b"%d:%b" % (len(encoded), encoded))
    return digest.hexdigest()[:40]


def read_entry(key: str) -> bytes | None:
    """What `write_entry` stored, or None if it is missing, damaged or another user's."""
    directory = cache_directory()
    if directory is None:
        return None
    path = directory / (key + _SUFFIX)
    try:
        with path.open("rb") as file:
            if sys.platform != "win32" and os.fstat(file.fileno()).st_uid != os.geteuid():
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
        os.utime(path)  # Entries that are in use are the last to go.
    except OSError:
        return None
    return content if checksum == _checksum(key, content) else None


def write_entry(key: str, content: bytes) -> None:
    """Store an entry whole or not at all. A cache that cannot be written is no error."""
    directory = cache_directory()
    if directory is None:
        return
    checksum = _checksum(key, content)
    partial = directory / f"{key}.{os.getpid()}.{threading.get_ident()}{_PARTIAL}"
    try:
        with open(partial, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(checksum + content)
        partial.replace(directory / (key + _SUFFIX))
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
    # Listing a full cache is slow, so only some writes do it.
    if checksum[0] % _TRIM_ONE_WRITE_IN == 0 or len(content) > SIZE_LIMIT // 256:
        trim(directory, SIZE_LIMIT)


def trim(directory: Path, limit: int) -> None:
    """Delete the least recently used entries until the rest take at most `limit` bytes."""
    entries = []
    with contextlib.suppress(OSError):
        for path in directory.iterdir():
            if path.suffix in (_SUFFIX, _PARTIAL):
                with contextlib.suppress(OSError):
                    status = path.stat()
                    entries.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > limit:
            with contextlib.suppress(OSError):
                path.unlink()


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
