"""CSV and times for the twins: mostly sound, since one fault makes the whole answer None."""

import datetime as dt
import random

import numpy as np
from hypothesis import strategies as st

from beam_moments.records import iso_times
from beam_moments_pipelines.readers.formats import cells

assert cells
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


def seeded(make):
    return lambda data: make(random.Random(data.draw(st.integers(0, 2**32))))


ARGUMENTS = {
    "delimited_cells": seeded(table),
    "usual_times": seeded(times),
    "contains": lambda data: [
        data.draw(st.text("ab", max_size=size)).encode() for size in (200, 6)
    ],
}
