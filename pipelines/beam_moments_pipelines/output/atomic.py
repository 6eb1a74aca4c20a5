"""Files that appear whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from typing import BinaryIO

from apache_beam.io.filesystem import CompressionTypes
from apache_beam.io.filesystems import FileSystems


def is_local(path: str) -> bool:
    return FileSystems.get_scheme(path) is None


def is_device(path: str) -> bool:
    """Whether ``path`` is a pipe, a terminal or the like, which must not be replaced by a file."""
    return (
        path.startswith("/dev/fd/")
        or path in ("/dev/stdout", "/dev/stderr")
        or (os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path))
    )


@contextlib.contextmanager
def atomic_file(path: str) -> Iterator[BinaryIO]:
    """Writes beside ``path`` and renames at the end; after an error, ``path`` is as it was.

    Works on every file system of Beam's, and compresses if the name ends in ``.gz`` or the like.
    """
    if is_device(path):
        with open(path, "ab") as device:
            yield device
        return
    compression = CompressionTypes.detect_compression_type(path)
    local = is_local(path)
    target = os.path.realpath(path) if local else path
    temporary = FileSystems.join(FileSystems.split(target)[0], f".{secrets.token_hex(8)}.tmp")
    try:
        with FileSystems.create(temporary, compression_type=compression) as file:
            yield file
        if local:
            # Without this, a power cut can leave the new name on an empty file.
            with open(temporary, "rb+") as written:
                os.fsync(written.fileno())
            if os.path.exists(target):
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
        else:
            FileSystems.rename([temporary], [target])
    except BaseException:
        with contextlib.suppress(OSError):
            FileSystems.delete([temporary])
        raise
