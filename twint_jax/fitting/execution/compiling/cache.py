"""The folder in which compiled programs are kept between processes.

An entry holds machine code, so it is read only from a folder that is the user's alone. Nothing here
raises: an entry that cannot be read or written costs a compilation, and no more.
"""

import contextlib
import hashlib
import os
import re
import secrets
import stat
from collections.abc import Iterator

import platformdirs

FOLDER_VARIABLE = "TWINT_JAX_CACHE_DIR"

MAX_BYTES = 2**29  # a few hundred programs

_SUFFIX = ".program"
_OWN_FILE = re.compile(r"[0-9a-f]{64}\.program(\.[0-9a-f]{16})?")  # an entry, or one half written
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def folder() -> str | None:
    """Where entries are, or None if none are to be kept."""
    if not hasattr(os, "geteuid"):  # on Windows, whose permissions `_is_private` cannot read
        return None
    chosen = os.environ.get(FOLDER_VARIABLE)
    if chosen is None:
        return platformdirs.user_cache_dir("twint_jax")
    return os.path.expanduser(chosen) or None


def _is_private(status: os.stat_result) -> bool:
    """Whether the user owns it, and nobody else can write to it."""
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@contextlib.contextmanager
def _opened_folder(create: bool) -> Iterator[int]:
    """The folder's descriptor, so that the folder which was checked is the one that is used."""
    path = folder()
    if path is None:
        raise FileNotFoundError("The cache is turned off.")
    if create:
        os.makedirs(path, mode=0o700, exist_ok=True)
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        if not _is_private(os.fstat(descriptor)):
            raise PermissionError(f"Someone else could write to {path}.")
        yield descriptor
    finally:
        os.close(descriptor)


def _checksum(key: str, payload: bytes) -> bytes:
    """It covers the key, so that an entry under another's name does not pass."""
    return hashlib.sha256(key.encode() + payload).digest()


def _read_file(name: str, directory: int) -> bytes:
    flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK  # a pipe under this name must not hang us
    with open(name, "rb", opener=lambda path, _: os.open(path, flags, dir_fd=directory)) as file:
        status = os.fstat(file.fileno())
        if not (stat.S_ISREG(status.st_mode) and _is_private(status)) or status.st_size > MAX_BYTES:
            raise PermissionError(f"{name} is not an entry that this user wrote.")
        with contextlib.suppress(OSError):  # a read-only disk still serves what it has
            os.utime(file.fileno())  # so that it is among the last to be evicted
        return file.read()


def read(key: str) -> bytes | None:
    """What was written under `key`, a SHA-256 in hexadecimal, if it is there and whole."""
    try:
        with _opened_folder(create=False) as directory:
            contents = _read_file(key + _SUFFIX, directory)
    except OSError:
        return None
    payload = contents[_CHECKSUM_BYTES:]
    return payload if contents[:_CHECKSUM_BYTES] == _checksum(key, payload) else None


def _evict(directory: int) -> None:
    """Delete the entries that were used longest ago, until the rest fit. Other files are left."""
    entries = {}
    for name in filter(_OWN_FILE.fullmatch, os.listdir(directory)):
        with contextlib.suppress(FileNotFoundError):  # another process may be doing the same
            entries[name] = os.stat(name, dir_fd=directory, follow_symlinks=False)
    total = 0
    for name in sorted(entries, key=lambda name: entries[name].st_mtime_ns, reverse=True):
        total += entries[name].st_size
        if total > MAX_BYTES:
            with contextlib.suppress(OSError):
                os.unlink(name, dir_fd=directory)


def write(key: str, payload: bytes) -> None:
    """Keep `payload`, if that can be done. A reader sees the whole entry or none of it."""
    name = key + _SUFFIX
    unfinished = f"{name}.{secrets.token_hex(8)}"
    with contextlib.suppress(OSError), _opened_folder(create=True) as directory:

        def privately(path: str, flags: int) -> int:
            return os.open(path, flags, mode=0o600, dir_fd=directory)

        try:
            with open(unfinished, "xb", opener=privately) as file:
                file.write(_checksum(key, payload) + payload)
            os.replace(unfinished, name, src_dir_fd=directory, dst_dir_fd=directory)
        except BaseException:
            os.unlink(unfinished, dir_fd=directory)
            raise
        _evict(directory)
