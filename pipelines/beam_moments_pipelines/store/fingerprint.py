"""Recognises an input file again, so that sketches made from it twice are not added together.

Sketches cannot tell: two servers that each saw one health check give the same bytes, and two
samples of one file give different bytes.
"""

import pyarrow.parquet as pq
import xxhash
from apache_beam.io.filesystems import FileSystems

_HEAD_BYTES = 1 << 16


def fingerprint(path: str) -> tuple[str, bool]:
    """A digest of how the file begins, and whether the file holds enough to be known by it.

    The digest survives renaming, copying and compressing, and appending once the file has 64 KiB.
    Files with only a header, or no rows, are alike without being the same data.
    """
    with FileSystems.open(path) as file:
        head = file.read(_HEAD_BYTES)
        if head.startswith(b"PAR1") and file.seekable():
            try:
                # A first page of dictionary values can be the same in different files.
                footer = pq.read_metadata(file)
            except (OSError, ValueError):
                pass
            else:
                sizes = f"{footer.num_rows} {file.seek(0, 2)}".encode()
                return xxhash.xxh3_64_hexdigest(head + sizes), footer.num_rows > 0
    return xxhash.xxh3_64_hexdigest(head), len(head) == _HEAD_BYTES or b"\n" in head.strip()
