"""CSV, times and pages for the twins: mostly sound, since one fault makes the whole answer None."""

import datetime as dt
import random

import numpy as np
import pyarrow as pa
from hypothesis import strategies as st

from beam_moments.records import iso_times
from beam_moments_pipelines.readers.formats import cells, parquet_pages

assert cells
assert parquet_pages
assert iso_times

PIECES = [b"a", b"bc", b" ", b"\0", b"x" * 31, b"y" * 70, "é".encode(), "𝄞".encode()]
MARKS = [b'"', b",", b"\t", b"\n", b"\r", b"\r\n"]


def damaged(chance, text, pieces):
    at = chance.randint(0, len(text))
    return text[:at] + chance.choice([b"", *pieces]) + text[at + chance.randint(0, 1) :]


def table(chance):
    delimiter, width = chance.choice([b",", b"\t", b" ", b"\x1f"]), chance.randint(1, 4)

    def field():
        if chance.random() < 0.6:
            return b"".join(chance.choices(PIECES, k=chance.randint(0, 2))).replace(delimiter, b"")
        inner = b"".join(chance.choices(PIECES + MARKS, k=chance.randint(0, 3)))
        return b'"%b"' % inner.replace(b'"', b'""')

    rows = [delimiter.join(field() for _ in range(width)) for _ in range(chance.choice([0, 2, 20]))]
    text = b"".join(row + chance.choice([b"\n", b"\r", b"\r\n", b"\n\n"]) for row in rows)
    text = text.rstrip(b"\r\n") if chance.random() < 0.5 else text
    for _ in range(chance.choice([0, 0, 1, 2])):
        text = damaged(chance, text, [*MARKS, delimiter, b"\xc3", b"\xa9"])
    wanted = [chance.random() < 0.5 for _ in range(width)]
    wanted[chance.randrange(width)] = True
    return text, ord(delimiter), wanted


def times(chance):
    has_zone, texts = chance.random() < 0.5, []
    for _ in range(chance.choice([0, 1, 1, 8])):
        if not texts or chance.random() < 0.5:
            minute = dt.datetime.min + (dt.datetime.max - dt.datetime.min) * chance.random()
            start = minute.isoformat(chance.choice("T "), "minutes")
            if chance.random() < 0.2:
                year = chance.choice(["0000", "1900", "2000", "2023", "2024"])
                start = f"{year}-{chance.randint(1, 4):02}-{chance.randint(28, 31)}{start[10:]}"
        fraction = f".{chance.randrange(10**7):07}"[: chance.choice([0, 0, *range(2, 8)])]
        zone = f"{chance.choice('+-')}{chance.randrange(24):02}:{chance.randrange(60):02}"
        zone = chance.choice(["Z", zone]) * has_zone
        texts.append(f"{start}:{chance.randrange(60):02}{fraction}{zone}".encode())
    if texts and chance.random() < 0.5:
        texts[-1] = damaged(chance, texts[-1], [bytes([byte]) for byte in b"0123469-+:.TZ \n"])
    offsets = np.cumsum([0, *map(len, texts)], dtype=np.int32)
    return np.frombuffer(b"".join(texts), np.uint8), offsets, has_zone


def as_array(chance, data):
    if chance.random() < 0.4:
        data = damaged(chance, data, [chance.randbytes(1), b"\xff"])
    return np.frombuffer(data, np.uint8)


def runs(chance, count, width, most):
    """At least `count` numbers up to `most` as Parquet packs them, and the first `count`."""
    data, numbers = b"", []
    while len(numbers) < count:
        if chance.random() < 0.5:
            length, number = chance.randint(1, 100), chance.randint(0, most)
            data += bytes([2 * length & 127 | 128, 2 * length >> 7])
            data += number.to_bytes((width + 7) // 8, "little")
            numbers += [number] * length
        else:
            eights = chance.randint(1, 4)
            some = [chance.randint(0, most) for _ in range(8 * eights)]
            bits = sum(number << at * width for at, number in enumerate(some))
            data += bytes([2 * eights + 1]) + bits.to_bytes(eights * width, "little")
            numbers += some
    return data, numbers[:count]


def page(chance):
    count = filled = chance.choice([0, 1, 9, 150])
    levels = dictionary = None
    if chance.random() < 0.5:
        data, marks = runs(chance, count, 1, 1)
        levels, filled = as_array(chance, data), sum(marks)
    texts = chance.choices([b"", *PIECES], k=chance.choice([1, 2, 5, 300]))
    if chance.random() < 0.5:
        plain = chance.choices(texts, k=filled)
        values = b"".join(len(text).to_bytes(4, "little") + text for text in plain)
    else:
        width = chance.choice([(len(texts) - 1).bit_length(), chance.randint(9, 32)])
        values = bytes([width]) + runs(chance, filled, width, len(texts) - 1)[0]
        offsets = np.cumsum([0, *map(len, texts)], dtype=np.int32)
        dictionary = offsets, np.frombuffer(b"".join(texts), np.uint8)
    return as_array(chance, values), count, levels, dictionary


def snappy(chance):
    text = b"".join(chance.choices(PIECES, k=chance.choice([1, 5, 200])))
    size = len(text) + chance.choice([0] * 20 + [-1, 1])
    return as_array(chance, pa.compress(text, "snappy", asbytes=True)), size


def seeded(make):
    return lambda data: make(random.Random(data.draw(st.integers(0, 2**32))))


PARSERS = {"delimited_cells": table, "usual_times": times, "page_texts": page, "unsnapped": snappy}
ARGUMENTS = {
    **{name: seeded(make) for name, make in PARSERS.items()},
    "contains": lambda data: [
        data.draw(st.text("ab", max_size=size)).encode() for size in (200, 6)
    ],
}
