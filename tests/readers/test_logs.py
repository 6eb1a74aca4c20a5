import json
import os
from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from beam_moments_pipelines.errors import UsageError
from beam_moments_pipelines.readers import ReadOptions, RecordParser
from tests.readers.reading import read_files

COMMON = '192.0.2.1 - ann [17/May/2015:10:05:03 -0130] "GET /a?b=1 HTTP/1.1" 200 512'
COMBINED = COMMON + r' "http://example.com/" "Agent \"x\" 1.0"'
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=150)


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("ip", "192.0.2.1"),
        ("time", "17/May/2015:10:05:03 -0130"),
        ("method", "GET"),
        ("path", "/a?b=1"),
        ("status", "200"),
        ("bytes", "512"),
        ("referrer", "http://example.com/"),
        ("agent", r"Agent \"x\" 1.0"),
    ],
)
def test_fields(read, field, value):
    reading = read(f"{COMBINED}\n{COMBINED} 0.013\n", "access.log", item=field, time="time")
    assert (reading.items, reading.times) == ([value] * 2, ["2015-05-17T11:35:03"] * 2)


def test_a_line_cut_off_in_its_agent_counts_for_all_but_the_agent(read):
    text = f"{COMBINED}\n{COMBINED[:-5]}\n\n{COMMON}\n{COMMON[:-12]}\n"
    by_address = read(text, "access.log", item="ip")
    assert (len(by_address.items), by_address.lines, by_address.missing) == (3, [5], 0)
    by_agent = read(text, "access.log", item="agent")
    assert (len(by_agent.items), by_agent.lines, by_agent.missing) == (1, [2, 5], 1)


def test_a_request_that_is_not_http_has_an_address_but_no_path(read):
    text = COMMON + "\n" + COMMON.replace("GET /a?b=1 HTTP/1.1", r"\x16\x03")
    assert len(read(text, "log", item="ip").items) == 2
    reading = read(text, "log", item="path")
    assert (reading.items, reading.missing) == (["/a?b=1"], 1)


def test_a_dash_is_no_weight(read):
    reading = read(f"{COMMON}\n{COMMON[:-3]}-\n", "log", item="ip", weight="bytes")
    assert (reading.column("weight"), reading.missing, reading.rejects) == ([512], 1, [])


def test_a_leading_host_name_is_not_taken_for_the_address(read):
    reading = read(f"{COMMON}\nexample.com:80 {COMMON}\n", "log", item="ip")
    assert (reading.items, reading.lines) == (["192.0.2.1"] * 2, [])


def test_a_wrong_field_lists_the_right_ones(read):
    with pytest.raises(UsageError, match="the columns are ip, time, method"):
        read(COMMON, "access.log", item="user")


def escaped(text):
    return text.replace("\\", "\\\\").replace('"', '\\"')


logged_text = st.text('ab /"\\[]-é', min_size=1, max_size=12).map(escaped)


@SEEDED
@given(
    ip=st.ip_addresses().map(str),
    time=st.datetimes(datetime(1900, 1, 1), datetime(2200, 1, 1)),
    minutes=st.integers(-720, 840),
    path=logged_text,
    agent=logged_text,
)
def test_any_well_formed_line_is_read_back(ip, time, minutes, path, agent):
    time = time.replace(microsecond=0, tzinfo=timezone(timedelta(minutes=minutes)))
    line = f'{ip} - - [{time:%d/%b/%Y:%H:%M:%S %z}] "GET /{path} HTTP/1.1" 200 5 "-" "{agent}"'
    for field, value in {"path": f"/{path}", "agent": agent}.items():
        parser = RecordParser(ReadOptions(item=field, key="ip", time="time"))
        (batch,), _, _ = parser.parse([line.encode()])
        assert batch.to_pylist() == [{"item": value, "key": ip, "time": time.astimezone(UTC)}]


@SEEDED
@given(
    start=st.integers(0, len(COMBINED)),
    length=st.integers(0, len(COMBINED)),
    noise=st.binary(max_size=8) | st.text('"\\[] 09/:', max_size=4).map(str.encode),
    field=st.sampled_from(["ip", "path", "status", "referrer", "agent"]),
)
@example(start=0, length=0, noise=b" ", field="ip")
def test_a_damaged_line_is_accounted_for_and_harms_no_other(start, length, noise, field):
    good = COMBINED.encode()
    damaged = b"x" + good[:start] + noise.translate(None, b"\r\n") + good[start + length :]
    parser = RecordParser(ReadOptions(item=field, time="time", weight="bytes", input_format="log"))
    (expected,) = parser.parse([good])[0][0].to_pylist()
    batches, faults, missing = parser.parse([good, damaged, good])
    # A line that now fits another layout comes in a batch of its own.
    rows, *others = (batch.to_pylist() for batch in batches)
    rows[1:1] = [row for other in others for row in other]
    assert len(rows) + len(faults) + missing == 3
    assert rows[0] == rows[-1] == expected
    assert [index for index, _ in faults] in ([], [1])
    assert len(rows) == 2 or rows[1]["item"].encode() in damaged


REST = COMBINED.removeprefix("192.0.2.1")
BALANCED = (
    "2015-05-17T11:35:03.000000Z app/web/1 {}:4000 10.0.0.1:80 0.001 0.002 0.000 200 200 10 512 "
    r'"GET /a?b=1 HTTP/1.1" "Agent \"x\" 1.0" - -'
)
HAPROXY = (
    "192.0.2.1:4000 [17/May/2015:11:35:03.000] in web/s1 1/0/3/6/10 200 512 - - ---- 1/1/1/1/0 "
    '0/0 {example.com} "GET /a?b=1 HTTP/1.1"'
)
SERVERS = {
    "forwarded": f"192.0.2.1, 2001:db8::1, 10.0.0.1{REST}",
    "forwarded without spaces": f"192.0.2.1,10.0.0.1{REST}",
    "quoted list": f'"192.0.2.1, 198.51.100.9" 127.0.0.1{REST}',
    "quoted list of one": f'"192.0.2.1" 127.0.0.1{REST}',
    "quoted list alone": f'"192.0.2.1"{REST}',
    "empty list": f'"-" 192.0.2.1{REST}',
    "commas and spaces": f"192.0.2.1, 198.51.100.9 198.51.100.10{REST}",
    "quoted list and a name": f'"192.0.2.1, proxy" lb{REST}',
    "names in a mixed list": f"192.0.2.1, proxy lb{REST}",
    "loose commas": f"192.0.2.1 , 10.0.0.1,  10.0.0.2{REST}",
    "virtual host": f"example.com {COMBINED}",
    "virtual host and forwarded": f"example.com:443 192.0.2.1, 10.0.0.1{REST}",
    "application balancer": "h2 " + BALANCED.format("192.0.2.1"),
    "classic balancer": BALANCED.format("192.0.2.1"),
    "haproxy": HAPROXY,
    "haproxy behind syslog": f"May 17 11:35:03 lb haproxy[1]: {HAPROXY}",
}
WRAPPERS = {
    "syslog": "May  7 11:35:03 web app[12]: {}".format,
    "rsyslog": "2015-05-17T11:35:03.1+02:00 web app: {}".format,
    "rfc 5424": r'<14>1 2015-05-17T11:35:03Z web app 12 - [a b="\]"] {}'.format,
    "kubelet": "2015-05-17T11:35:03.123456789Z stdout F {}".format,
    "heroku": "2015-05-17T11:35:03.1+00:00 app[web.1]: {}".format,
    "timestamps": "2015-05-17T11:35:03.123456789Z {}".format,
    "compose": "web-1  | {}".format,
    "kubectl": "[pod/web-1/app] {}".format,
    "docker": lambda line: json.dumps(
        {"log": f"{line}\n", "stream": "stdout", "time": "2015-05-17T11:35:03Z"},
        separators=(",", ":"),
    ),
}


@pytest.mark.parametrize("name", SERVERS)
def test_other_servers_have_the_same_fields(read, name):
    columns = {"item": "ip", "key": ("path", "status"), "time": "time", "weight": "bytes"}
    reading = read(f"{SERVERS[name]}\nstarting\n{COMBINED}\n", "e.log", **columns)
    rows = [row for batch in reading.batches for row in batch.to_pylist()]
    time = datetime(2015, 5, 17, 11, 35, 3, tzinfo=UTC)
    row = {"item": "192.0.2.1", "key": "/a?b=1", "key2": "200", "time": time, "weight": 512}
    assert (rows, reading.lines) == ([row] * 2, [2])


def test_addresses_and_hosts_are_not_confused(read):
    assert read(BALANCED.format("2001:db8::1"), "e.log", item="ip").items == ["2001:db8::1"]
    assert read(SERVERS["virtual host"], "e.log", item="vhost").items == ["example.com"]
    assert read(f"localhost, proxy{REST}", "e.log", item="ip").items == ["localhost"]
    for client in ("[2001:db8::1]:443", "fe80::1%eth0"):
        assert read(f"{client}, 10.0.0.1{REST}", "e.log", item="ip").items == [client]
    doubtful = [f"10.0.0.1 {COMMON}", COMMON.replace("ann", "Ann Lee")]
    assert read("\n".join([COMMON, *doubtful]), "e.log", item="ip").lines == [2, 3]


@pytest.mark.parametrize("name", WRAPPERS)
@pytest.mark.parametrize("line", [COMBINED, '{"ip": "192.0.2.1"}', 'm="a b" ip=192.0.2.1'])
def test_lines_behind_a_prefix(read, tiny_pieces, name, line):
    lines = [WRAPPERS[name](text) for text in (line, line, "starting up", line)]
    reading = read("\r\n".join(lines), "e.log", item="ip")
    assert reading.items == ["192.0.2.1"] * 3
    assert [(reject.line, reject.text) for reject in reading.rejects] == [(3, lines[2])]
    batches, faults, _ = RecordParser(ReadOptions(item="ip")).parse(list(map(str.encode, lines)))
    assert (sum(map(len, batches)), [index for index, _ in faults]) == (3, [2])


def test_dockers_own_fields_can_still_be_read(read):
    assert read(WRAPPERS["docker"](COMMON), "e.log", item="stream").items == ["stdout"]


@pytest.mark.parametrize("name", ["syslog", "rsyslog", "rfc 5424"])
def test_syslog(read, name):
    reading = read(WRAPPERS[name]("a=1 b=2"), "e.log", item=("host", "program", "message"))
    assert reading.batches[0].to_pylist() == [{"item": "web", "item2": "app", "item3": "a=1 b=2"}]


def test_syslogs_year_comes_from_the_files_date(tmp_path):
    path = tmp_path / "messages"
    path.write_text("Dec 31 23:59:59 a cron: x\nJan  1 00:00:01 a cron: x\n")
    os.utime(path, (0, datetime(2021, 1, 2, tzinfo=UTC).timestamp()))
    reading = read_files(path, item="host", time="time")
    assert reading.times == ["2020-12-31T23:59:59", "2021-01-01T00:00:01"]
    assert "the year up to 2021-01-02" in reading.notes[0]


def test_logfmt(read):
    lines = [
        'at=1 msg="not user=x" User=ann',
        r'at=2 superuser=y flag User="b \"o\" b"',
        "at=3 User= n=1",
        "at=4",
        'at=5 User="open',
        "panic: user=z",
    ]
    reading = read("\n".join(lines), "e.log")
    assert (reading.items, reading.missing, reading.lines) == (["ann", 'b "o" b'], 2, [5, 6])
    with pytest.raises(UsageError, match="the columns are at, msg, User, superuser"):
        read("\n".join(lines), "e.log", item="usr")


def test_a_table_of_queries_is_not_logfmt(read):
    assert read("user,n\nq=a,1\nq=b,2\n", "e.txt").items == ["q=a", "q=b"]


def test_a_pattern_is_searched_for_and_may_have_any_groups(read):
    pattern = r"(?i)(in|out)[(:]\((?<user>.)\w*\) (?P<bytes>-?\d+)?(?P<other>x)?"
    text = "at 1 IN:(éa) -2\n\nout((b) \nnothing\n".encode() + b"in:(\xff) 1\n"
    reading = read(text, pattern=pattern, weight="bytes", allow_negative=True, encoding="utf-8")
    assert (reading.items, reading.column("weight")) == (["é"], [-2])
    assert (reading.missing, reading.lines) == (1, [4, 5])


def test_a_pattern_that_would_backtrack_for_ever_does_not(read):
    assert read("a" * 5000 + "!\naa\n", pattern="^(?P<user>(a+)+)$").items == ["aa"]


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        (r"(\w+)", "needs a group with a name"),
        (r"(?P<user>a)|(?P<user>b)", "a name of its own"),
        (r"(?P<user>a)(?=b)", "RE2"),
        (r"(?P<user>a", "RE2"),
        (r"(?P<ip>a)", "the columns are ip$"),
    ],
)
def test_a_wrong_pattern(read, pattern, message):
    with pytest.raises(UsageError, match=message):
        read("a\n", pattern=pattern)
