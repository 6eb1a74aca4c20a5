"""Random JSON records that are rich in what a decoder may get wrong."""

import re

PATHS = [
    ["a"],
    ["a", "b", "é"],
    ["a.b", "b"],
    ["a.b.a"],
    ["a[]", "b"],
    ["a[].b", "a[].a[]", "b"],
    ["a[][]"],
    ["a[b=1].a", "b[a=x]"],
    ["a[a=true].b[]"],
]
_KEYS = [
    "base64",
    "a",
    "a",
    "a",
    "b",
    "b",
    "a.b",
    "b.a",
    "\\u0061",
    "é",
    "\\u00e9",
    "a[]",
    "",
    "\\ud800",
]
_TAGS = ["S", "N", "M", "L", "NS", "BOOL", "NULL", "Item", "$oid", "$date", "$numberLong"]
_TAGS += ["$binary", "$numberDecimal"]
_NUMBERS = [
    *["0.00123456789012345000", "-1234567890.123456", "1.234567890123456e3", f"{10**20}.0"],
    *["1", "1", "0", "-0", "-0.0", "1.0", "1e2", "1E-2", "2.5", "-7", "1e400", "NaN", "-Infinity"],
    *map(str, [2**53, 2.0**53, 2**63 - 1, 2**63, -(2**63), -(2**63) - 1, 10**76 - 1, 10**76]),
]
_TEXTS = [
    "x",
    "x",
    "",
    "a longer text, of words",
    "é😀",
    "\\ud83d\\ude00",
    '\\n\\"\\\\\\/',
    "\x7f !#",
]
_ODD = [
    *['"\\udc00"', '"\\ud83dx"', '"\\u12g4"', '"\\x"', '"\t"', "01", "1.", ".5", "1e", "-", "+1"],
    *["Inf", "-NaN", "nul", "[1,]", '{"a":1,}', "[,]", "9" * 4300, "9" * 4301],
    *("[" * depth + "]" * depth for depth in (499, 500)),
]


def random_record(chance):
    record = bytearray(_object(chance, 3).encode())
    if chance.random() < 0.15:
        at = chance.randrange(len(record))
        spoiled = [b"", b'"', b"\\", b"}", b",", b"\xff", b"\xc3", b"\xed\xa0\x80", b"\0", b"\x0c"]
        record[at : at + chance.choice([0, 1, 1, 999])] = chance.choice(spoiled)
    if chance.random() < 0.1:
        ends = [b"", b" ", b"\r\n", b"\xef\xbb\xbf", b"\x0c", b"{}", b"1"]
        return chance.choice(ends) + bytes(record) * chance.randrange(2) + chance.choice(ends)
    return bytes(record)


def similar_records(chance):
    """A record, and some that differ from it in a value or a byte."""
    records = [record := random_record(chance)]
    for _ in range(chance.randrange(5)):
        parts = re.split(rb'("[^"]*"|[\w.+-]+|.)', record, flags=re.DOTALL)
        parts[chance.randrange(len(parts) // 2 or 1) * 2 - 1] = _value(chance, 0).encode()
        records += [b"".join(parts), record]
    return records


def _object(chance, depth):
    if chance.random() < 0.25:
        keys = [chance.choice(_TAGS)] * chance.choice([1, 1, 1, 2])
    else:
        keys = chance.choices(_KEYS, k=chance.randrange(4))
    space = chance.choice(["", "", " ", "\n\t"])
    members = (f'{space}"{key}"{space}:{space}{_value(chance, depth)}{space}' for key in keys)
    return "{" + ",".join(members) + "}"


def _value(chance, depth):
    draw = chance.random()
    if depth and draw < 0.3:
        return _object(chance, depth - 1)
    if depth and draw < 0.45:
        return "[" + ", ".join(_value(chance, depth - 1) for _ in range(chance.randrange(4))) + "]"
    if draw > 0.99:
        return chance.choice(_ODD)
    number, text = chance.choice(_NUMBERS), chance.choice(_TEXTS)
    return chance.choice([number, number, f'"{number}"', f'"{text}"', "true", "false", "null"])
