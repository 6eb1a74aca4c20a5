"""Tables whose names are not in a plain first row, or whose rows are not the end of the file."""

import gzip
import re

import pytest

from beam_moments_pipelines.errors import UsageError
from beam_moments_pipelines.readers import detection

ROWS = "1,ann,5\n2,bob,6\n3,ann,7\n"
TABLE = "id,user,n\n" + ROWS
USERS = ["ann", "bob", "ann"]
LAYOUTS = {
    "spaces": (TABLE.replace(",", " "), {}),
    "aligned": ("  " + TABLE.replace(",", "   ").replace("\n", " \r\n  "), {}),
    "spaces and quotes": (TABLE.replace(",", "  ").replace("6", '"6  7"'), {}),
    "spaces and tabs": (TABLE.replace(",", " \t"), {"delimiter": "spaces"}),
    "two colons": ("Title\n" + TABLE.replace(",", "::"), {"delimiter": "::"}),
    "a sign": (TABLE.replace(",", "§"), {"delimiter": "§"}),
    "comment": ("# by hand\n# user\tn\nann\t1\n# later\nbob\t2\nann\t3\n", {}),
    "comment with spaces": ("# user n\n# 3 rows\nann 1\nbob 2\nann 3\n", {}),
    "w3c": ('#Remark: a "b\n#Fields: id user n\n' + ROWS.replace(",", " "), {}),
    "w3c restarted": ("#Fields: user n\nann 1\n#Date: x\n#Fields: user n\nbob -\nann 3\n", {}),
    "w3c with tabs": ("#Fields: id user n\n" + ROWS.replace(",", "\t"), {}),
    "zeek": ("#fields\tuser\tn\n#types\ta\tb\nann\ta b\nbob\t-\nann\t\n#close\t1\n", {}),
    "names": (ROWS, {"header": "id,user,n"}),
    "names over tabs": (ROWS.replace(",", "\t"), {"header": "id, user, n"}),
    "names over tabs and commas": ("ann\t1,5\nbob\t1,5\nann\t1,5\n", {"header": "user,n"}),
    "names over spaces": (ROWS.replace(",", " "), {"header": "id user n"}),
    "names over padding": (ROWS.replace(",", ", "), {"header": "id,user,n"}),
    "names over colons": (ROWS.replace(",", "::"), {"header": "id,user,n"}),
    "names over closed rows": (ROWS.replace(",", "|").replace("\n", "|\n"), {"header": "i,user,n"}),
    "names again": (TABLE, {"header": "ID,user,n"}),
    "one name": ("ann\nbob\nann\n", {"header": "user"}),
    "gap": (TABLE.replace("2,bob,6", "\nb,bob,NA"), {}),
    "gap and header": (TABLE.replace("2,", "\nid,user,n\n2,"), {}),
    "gap in quotes": (TABLE.replace("5", '"5\n\nx,y,z\n1,2,3"'), {}),
    "years": ("user,2019,2020\nann,1,1\nbob,1,1\nann,1,1\n", {"weight": "2019"}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_read_like_the_clean_table(read, tiny_pieces, name):
    text, options = LAYOUTS[name]
    reading = read(text, "e.log", **options)
    assert (reading.items, reading.rejects, reading.missing, reading.notes) == (USERS, [], 0, [])


def test_a_long_delimiter_inside_quotes_is_text_and_a_reject_is_as_written(read, tiny_pieces):
    reading = read("n::user\n" + '1::"a::\nb"\n' * 9 + "2::c::d\n", delimiter="::")
    assert reading.items == ["a::\nb"] * 9
    assert [(reject.line, reject.text) for reject in reading.rejects] == [(20, "2::c::d")]


def test_two_words_are_not_quietly_two_columns(read):
    names = "full user\nAnn Lee\nBob Ray\n"
    with pytest.raises(UsageError, match="the columns are full user"):
        read(names)
    assert "two columns" in read(names, "e.txt").notes[0]


def test_a_comment_does_not_outrank_a_header(read):
    with pytest.raises(UsageError, match="no column 'user'"):
        read("# user,age\nname,years\nann,3\n")


def test_under_a_directive_a_dash_is_missing_and_other_fields_stop_the_run(read):
    assert read("#Fields: n user\n1 -\n2 a\n", "e.log").missing == 1
    with pytest.raises(UsageError, match="line 3: the columns change here"):
        read("#Fields: n user\n1 a\n#Fields: user n\nb 2\n", "e.log")


@pytest.mark.parametrize(
    ("text", "options", "note"),
    [
        (ROWS, {"item": "1"}, "looks like data"),
        ("cy,9\nann,5\nbob,6\n", {"item": "cy"}, "looks like data"),
        ("ann,home\nbob,cart\nann,help\n", {"item": "ann"}, "looks like data"),
        (TABLE, {"header": "a,user,c"}, "looks like a header"),
        ("#1,ann,5\n" + ROWS, {"header": "a,user,c"}, "taken for comments"),
        ("user,n\nann,1\nTotal,1", {}, "totals, but is counted; --where 'user!=Total'"),
        ("user,n\nGrand total,1\nann,1\n", {}, "totals"),
        ("user,n\nann,1\nTOTAL,1\nprinted today\n", {}, "totals"),
        ("user,n\nann,1\nSource: us,\n", {}, "a remark"),
        ("user\nann\n(1 row)\n", {}, "a remark"),
    ],
)
def test_a_doubtful_row_gets_a_note(read, tiny_pieces, text, options, note):
    (found,) = read(text, **options).notes
    assert note in found


def test_totals_that_are_not_counted_need_no_note(read):
    assert read("user,n\nann,1\nTotal,1\n", where=("user!=Total",)).notes == []
    assert read(TABLE + "Total,,18\n").notes == []


@pytest.mark.parametrize("encode", [str.encode, lambda text: gzip.compress(text.encode("utf-16"))])
@pytest.mark.parametrize(
    ("rest", "kind"),
    [
        ("\n# By land\nland,city,people\nx,y,40\nz,w,20\n", "a second table"),
        (",,\r\nland,people\r\nx,many\r\n", "a second table"),
        ("\nSource: our own,,\nAll rights reserved\n", "a footer"),
    ],
)
def test_a_table_ends_before_a_footer_or_another_table(read, tiny_pieces, encode, rest, kind):
    reading = read(encode(TABLE + rest))
    assert (reading.items, reading.rejects, reading.missing) == (USERS, [], 0)
    (note,) = reading.notes
    assert note.endswith(f"{kind} follows the blank line 5, and is not read")


def test_an_earlier_blank_row_does_not_hide_a_second_table(read):
    assert read(TABLE.replace("2,", "\n2,") + "\nland,city,people\nx,y,40\n").items == USERS


def test_a_second_table_far_down_is_reported(read, monkeypatch):
    monkeypatch.setattr(detection, "HEAD_BYTES", 64)
    (note,) = read(TABLE + ROWS * 9 + "\nland,city,people\nx,y,40\n").notes
    assert "a second table seems to follow line 32, but is counted" in note


SHELLS = {
    "spark": "+----+----+\n|user|page|\n+----+----+\n| ann|home|\n|  bo|   a|\n+----+----+\n",
    "mysql": "| user | page |\n+------+------+\n| ann  | home |\n| bo   | a    |\n+------+------+",
    "psql": " user | page \r\n------+------\r\n ann  | home\r\n bo   | a\r\n(2 rows)\r\n",
    "old mac": "user|page\r----+----\rann |home\rbo  |a\r",
    "markdown": "|user|page|\n|:--|--:|\n| ann | home |\n|bo|a|\n",
    "sqlcmd": "user  page\n----- ----\nann   home\nbo    a   \n\n(2 rows affected)\n",
    "sqlplus": "\nUSER PAGE\n---- ----\nann  home\n" + "\nUSER PAGE\n---- ----\nbo   a\n"
    "\n2 rows selected.\n",
    "duckdb": "┌──────┬──────┐\n│ user │ page │\n│ text │ text │\n├──────┼──────┤\n"
    "│ ann  │ home │\n│ bo   │ a    │\n├──────┴──────┤\n│   2 rows    │\n└─────────────┘\n",
    "commas": "user,page\n----,----\nann ,home\nbo  ,a\n",
    "no rule": "page  ,user  \nhome  ,ann   \na     ,bo    \n",
}


@pytest.mark.parametrize("name", SHELLS)
def test_a_shells_padding_and_rules_are_not_data(read, name):
    reading = read(SHELLS[name], "e.txt")
    assert (reading.items, reading.rejects) == (["ann", "bo"], [])
    assert read(SHELLS[name], "e.txt", where=("page!=home",)).items == ["bo"]


@pytest.mark.parametrize(
    ("text", "items"),
    [
        (" user  \n-------\n ann\n bo\n(2 rows)\n", ["ann", "bo"]),
        ("USER\n----\nUSER\n" + "\nUSER\n----\nann\n" * 30, ["USER"] + ["ann"] * 30),
        (' user | n\n------+---\n "a   | 1\n b"   | 2\n "c"d | 3\n', ['"a', 'b"', '"c"d']),
        (
            "n   user     page\n--  -------  ----\n    ann lee\n1 2 bo       home\n",
            ["ann lee", "bo"],
        ),
        # The shell may count characters, the screen's columns or bytes.
        (
            "n      user\n------ ----\n日本     anna\n日本   bob\n日本 cyril\n",
            ["anna", "bob", "cyril"],
        ),
        ("user\n----\nann\n--\n", ["ann", "--"]),
        ("n  user\n-  ----\n1  ann\n", ["ann"]),
        (" user | n \n------+---\n --   | -\n", ["--"]),
        ('user|n\n-|-\n"a|b"|1\n', ["-", "a|b"]),
        ("Visits\n------\nuser,n\nann,1\n", ["ann"]),
        ("user\n--\nann \n", ["--", "ann "]),
    ],
)
def test_a_shells_values_are_whole_and_as_printed(read, tiny_pieces, text, items):
    reading = read(text, "e.txt")
    assert (reading.items, reading.rejects) == (items, [])


@pytest.mark.parametrize("name", ["spark", "mysql", "psql", "markdown", "duckdb"])
def test_joined_printings_may_differ_in_their_widths(read, tiny_pieces, name):
    wider = re.sub("(user|text|ann|bo)", r"\1  ", SHELLS[name].replace("--", "---"))
    reading = read("\n".join([SHELLS[name].rstrip(), wider.rstrip()] * 9), "e.txt")
    assert (reading.items, reading.rejects) == (["ann", "bo"] * 18, [])


def test_a_row_that_fits_the_columns_in_no_way_or_in_two_is_rejected(read):
    reading = read("user   p\n------ -\nann    a\nbartholomew a\n日本 a\nbo     a\n", "e.txt")
    assert (reading.items, reading.lines) == (["ann", "bo"], [4, 5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" user | n\n------+---\n a   +| 1\n b    |\n", "line 3: a value goes on in the next"),
        (" user \n------\n C++\n a   +\n b\n", "line 4: a value goes on in the next"),
        ("user n\n---- -\nann  1\npage\n--------\nhome\n", "line 5: another table starts"),
        ("┌─────┬───┐\n│ usr │ n │\n├─────┼───┤\n│ ann │ 1 │\n", "no column 'user'.* are usr, n "),
    ],
)
def test_what_a_shell_printed_is_not_misread(read, text, message):
    with pytest.raises(UsageError, match=message):
        read(text, "e.txt")


def test_spaces_that_align_nothing_are_kept(read):
    assert read("user ,n\nann ,1\nbo,2\n").items == ["ann ", "bo"]
