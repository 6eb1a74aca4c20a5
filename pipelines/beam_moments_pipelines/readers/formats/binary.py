"""Telling what a file is that is not text."""

import re

from beam_moments_pipelines.errors import UsageError

_READ = {
    rb"PAR1[\x15\0]": "parquet",
    rb"Obj\x01": "avro",
    # A table's first column may be ORCID.
    rb"ORC.{0,64}[\0-\x08]": "orc",
    rb"ARROW1\0\0|\xff\xff\xff\xff..\0\0": "arrow",
}
_EXPORT = "export its rows as CSV or Parquet"
_UNPACK = "unpack it, or pipe it in as -"


def _name(offset: int) -> bytes:
    """A pattern for a field's name, after a byte that is its length plus `offset`."""
    return b"(?:%b)" % b"|".join(rb"\x%02x\w{%d}" % (offset + n, n) for n in range(2, 24))


_FOREIGN = {
    rb"PK\x03\x04": "a zip archive or an Excel workbook; unpack it, or save the sheet as CSV",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    rb".{257}ustar[ \0]": "a tar archive; unpack it",
    rb"7z\xbc\xaf\x27\x1c": "a 7-Zip archive; unpack it",
    rb"Rar!\x1a\x07": "a RAR archive; unpack it",
    rb"\x1f\x8b|\x28\xb5\x2f\xfd|\xfd7zXZ\0|BZh[1-9]1AY&SY": f"compressed twice; {_UNPACK}",
    rb"\x04\x22\x4d\x18": f"compressed with LZ4; {_UNPACK}",
    rb"\xff\x06\0\0sNaPpY|\x82SNAPPY\0": f"compressed with Snappy; {_UNPACK}",
    rb"\x89LZO\0": f"compressed with LZO; {_UNPACK}",
    rb"\x78[\x9c\xda].{0,200}[\0-\x08]": f"compressed with zlib; {_UNPACK}",
    rb"\x5d\0\0.[\0-\x04]": f"compressed with LZMA; {_UNPACK}",
    rb"\x1f\x9d": f"compressed with compress; {_UNPACK}",
    rb"PARE\0|PARE.*PARE\Z": "Parquet that is encrypted; decrypt it",
    rb"FEA1\0": "Feather of version 1; write it again as version 2",
    rb"SQLite format 3\0": f"an SQLite database; {_EXPORT}",
    rb".{8}DUCK.\0": f"a DuckDB database; {_EXPORT}",
    rb"PGDMP\x01|PGCOPY\n\xff": f"a binary dump of PostgreSQL; {_EXPORT}",
    rb"\x89HDF\r\n|CDF[\x01\x02\x05]\0": f"HDF5 or NetCDF; {_EXPORT}",
    rb"SEQ[\x04-\x06]": f"a Hadoop SequenceFile; {_EXPORT}",
    rb"\x93NUMPY": f"a NumPy array; {_EXPORT}",
    rb"\x80[\x02-\x05][\x95\](}c]": f"a Python pickle; {_EXPORT}",
    rb"(RD[XA][23]\n)?X\n\0\0\0": f"data saved by R; {_EXPORT}",
    rb"<stata_dta>|[n-s][\x01\x02]\x01\0": f"data of Stata; {_EXPORT}",
    rb"\$FL[23]@|\0{12}\xc2\xea\x81\x60": f"data of SPSS or SAS; {_EXPORT}",
    rb"(?:[\x91-\x9f]|\xdc..|\xdd.{4})?(?:[\x81-\x8f]|\xde\0.)%b" % _name(0xA0): (
        "MessagePack; convert it to JSON Lines"
    ),
    rb"\xd9\xd9\xf7|[\xa1-\xb7]%b[^\s,;|]{64}" % _name(0x60): "CBOR; convert it to JSON Lines",
    rb"...\0[\x02\x07\x10\x12]_id\0": "MongoDB's BSON; convert it to JSON with bsondump",
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\n\r\r\n...\0": f"a packet capture; {_EXPORT}",
    rb"%PDF-": "a PDF document, not data",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a.{0,8}\0": "an image, not data",
    rb"\x7fELF": "a program, not data",
}
# The controls that no text has many of. Hive's delimiters, escapes and separators are not here.
_CONTROLS = bytes([*range(4, 8), *range(14, 27)])


def binary_format(head: bytes) -> str | None:
    """The format that a file's first bytes say, if it is one that is read."""
    return next((name for magic, name in _READ.items() if re.match(magic, head, re.DOTALL)), None)


def refuse_foreign(head: bytes) -> None:
    for magic, kind in _FOREIGN.items():
        if re.match(magic, head, re.DOTALL):
            raise UsageError(f"this is {kind}")


def refuse_unless_text(text: bytes, head: bytes, is_doubtful: bool = False) -> None:
    """`text` is `head`, in UTF-8 unless that `is_doubtful`. Random bytes are 7% controls."""
    text = text[: 1 << 16]
    controls = len(text) - len(text.translate(None, _CONTROLS))
    most = max(1, len(text) / 2000) if is_doubtful else max(2, len(text) / 50)
    if text.count(0) > len(text) / 4 or controls > most:
        raise UsageError(
            f"this is not text, but binary data of an unknown kind that starts with "
            f"{head[:8].hex(' ')}; Parquet, ORC, Arrow and Avro are the kinds that are read"
        )
