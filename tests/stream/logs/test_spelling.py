"""Files as people and spreadsheets save them give the clean file's requests, or name what is unclear."""

import json

import msgpack
import pytest

from duecache.stream.logs.options import ReadOptions, parse_columns
from duecache.stream.model import UsageError

from support.formats import read

CSV = "time,key,within,weight,size\n1.125,007,2,1234.5,1200\n2.5,café,0.25,3,2400000\n"
JSONL = (
    '{"time": 1.125, "key": "007", "within": 2, "weight": 1234.5, "size": 1200}\n'
    '{"time": 2.5, "key": "café", "within": 0.25, "weight": 3, "size": 2400000}\n'
)
EXPECTED = [
    ("007", 1.125, 3.125, 1234.5, 1200, None, None, None, 0),
    ("café", 2.5, 2.75, 3, 2400000, None, None, None, 1),
]
MOMENT = 1_710_496_802  # 15 March 2024, 10:00:02 UTC

SAVINGS = {
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n  \n\n"),
    "code fence": lambda text: f"```text\n{text}```\n",
    "remarks": lambda text: f"# key, by time\n{text}# the end\n",
    "dos end": lambda text: text + "\x1a",
}
TABLES = {
    "tabs": CSV.replace(",", "\t"),
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "decimal commas and tabs": CSV.replace(",", "\t").replace(".", ","),
    "point groups": "time;key;within;weight;size\n1,125;007;2;1.234,5;1.200\n2,5;café;0,25;3;2.400.000\n",
    "grouped by commas": CSV.replace("1234.5,1200", '"1,234.5","1,200"').replace("2400000", '"2,400,000"'),
    "grouped by spaces": CSV.replace("1234.5,1200", "1\xa0234.5,1\u202f200"),
    "exponents": CSV.replace("1234.5,1200", "1.2345E+03,1.2e3"),
    "quotes": "".join('"' + line.replace(",", '","') + '"\n' for line in CSV.splitlines()),
    "padding": CSV.replace(",", " , "),
    "title": "Key report,,,,\n,,,,\n" + CSV,
    "long title": "Requests by key and time\nExported: 2024-03-15, 10:00\n\n" + CSV,
    "declared separator": "sep=;\n" + CSV.replace(",", ";"),
    "empty rows and columns": CSV.replace("\n", ",,\n,,,,,,\n"),
    "header again": CSV.replace("\n2.5", "\n\ufefftime,key,within,weight,size\n2.5"),
    "usual names": CSV.replace("time,key,within,weight,size", "Timestamp,Obj_ID,Slack (s),COST,Bytes"),
    "an exact name wins": CSV.replace("time,", "url,time,").replace("\n1", "\nx,1").replace("\n2", "\ny,2"),
}


@pytest.mark.parametrize("text", [CSV, JSONL], ids=["csv", "jsonl"])
@pytest.mark.parametrize("save", SAVINGS.values(), ids=SAVINGS)
def test_encodings_and_line_ends(tmp_path, text, save):
    reading = read(tmp_path, save(text))
    assert (reading.table, reading.said) == (EXPECTED, [])


@pytest.mark.parametrize("text", TABLES.values(), ids=TABLES)
def test_tables(tmp_path, text):
    reading = read(tmp_path, text)
    assert (reading.table, reading.said) == (EXPECTED, [])


def test_json_with_numbers_in_quotes_and_other_names(tmp_path):
    text = JSONL.replace("1.125", '"1.125"').replace("1200", '" 1200"').replace('"weight"', '"Cost"')
    assert read(tmp_path, text).table == EXPECTED


def test_keys_are_never_retyped(tmp_path):
    keys = ["1.10", "1e3", "-0", "1" * 30]
    assert read(tmp_path, "".join(f'{{"obj_id": {key}}}\n' for key in keys)).keys == keys
    keys += ["007", "NULL", "-", "2024-03-05", "e\u0301", "é", "#N/A"]
    assert read(tmp_path, "key;size\n" + "".join(f"{key};1\n" for key in keys)).keys == keys


def test_quoted_cells_keep_everything(tmp_path):
    text = 'key,delay,id\n" a ""b"", c ","[[1, 2]]",07\n"two\n\nlines",,7\n5" disk,0.5,x\n'
    reading = read(tmp_path, text)
    assert (reading.keys, reading.column("id")) == ([' a "b", c ', "two\n\nlines", '5" disk'], ["07", 7, "x"])
    assert reading.requests[0].delay.cost(1) == 2


@pytest.mark.parametrize("rows", [3, 200])
def test_a_stray_quote_costs_one_row(tmp_path, rows):
    reading = read(tmp_path, 'key,size\n"a,1\n' + "b,1\n" * rows + '"c",1\n')
    assert reading.keys == ["b"] * rows + ["c"]
    assert reading.said == ["line 2: a quote is not closed, or has text after it"]


def test_ragged_rows_and_totals_are_bad_records(tmp_path):
    reading = read(tmp_path, "key,weight,note\nTotal,1\nb\nc,1,5,x\nd,,\nTotal,9,\n")
    assert (reading.keys, reading.column("weight")) == (["Total", "d"], [1, 1])
    assert [message.partition(":")[0] for message in reading.said] == ["line 3", "line 4", "line 6"]


def test_a_code_page_is_guessed_aloud_in_a_table_and_not_at_all_in_json(tmp_path):
    reading = read(tmp_path, CSV.encode("cp1252"))
    assert reading.table == EXPECTED
    assert "--encoding" in reading.said[0]
    reading = read(tmp_path, JSONL.encode("cp1252"))
    assert reading.keys == ["007"]
    assert "--encoding" in reading.said[0]


@pytest.mark.parametrize(("encoding", "key"), [("cp1251", "ключ"), ("gbk", "缓存"), ("cp932", "表示")])
def test_a_named_encoding(tmp_path, encoding, key):
    for text in (CSV, JSONL):
        reading = read(tmp_path, text.replace("café", key).encode(encoding), encoding=encoding)
        assert (reading.keys, reading.said) == (["007", key], [])


def test_bad_utf16_spoils_one_line(tmp_path):
    reading = read(tmp_path, "a\nb\ud800\nc\n".encode("utf-16", "surrogatepass"))
    assert (reading.keys, reading.trace.rejected) == (["a", "c"], 1)


@pytest.mark.parametrize(
    "spelling",
    [
        "2024-03-15T10:00:02Z",
        "2024-03-15 11:00:02+01:00",
        "2024-03-15 10:00:02.000000000 UTC",
        "2024/03/15 10:00:02",
        "15/03/2024 10:00:02",
        "3/15/24 10:00:02 AM",
        "15.03.2024 10:00:02",
        "15 Mar 2024 10:00:02",
        "15/Mar/2024:05:00:02 -0500",
        "Fri, 15 Mar 2024 10:00:02 GMT",
        "Fri Mar 15 2024 11:00:02 GMT+0100 (CET)",
        "March 15, 2024 10:00:02",
        "20240315100002",
        "20240315T100002Z",
        *(str(MOMENT * 10**digits) for digits in (0, 3, 6, 9)),
    ],
)
def test_times(tmp_path, spelling):
    value = int(spelling) if spelling.startswith("171") else spelling
    record = {"key": "a", "time": value, "deadline": value}
    for content in (
        f'key,time,deadline\na,"{spelling}","{spelling}"\n',
        json.dumps(record),
        msgpack.packb(record),
    ):
        assert read(tmp_path, content).table[0][1:3] == (MOMENT, MOMENT)


@pytest.mark.parametrize(
    "spelling", ["May", "Mar 15 10:00:02", "2024-13-45", "2024-03-15 10:00 CST", "1 2", "NaN"]
)
def test_what_is_not_a_whole_time_is_a_bad_record(tmp_path, spelling):
    reading = read(tmp_path, f"key,time\na,1\nb,{spelling}\n")
    assert reading.keys == ["a"]
    assert reading.said[0].startswith("line 3: time must be")


def test_date_and_time_in_two_columns(tmp_path):
    assert read(tmp_path, "date,time,url\n2024-03-15,10:00:02,/a\n").column("time") == [MOMENT]
    assert read(tmp_path, "date,time,url\n2024-03-15,9:00,/a\n").column("time") == [MOMENT - 3602]
    assert read(tmp_path, "time,url,within\n10:00:02.5,/a,0:01:00\n").table[0][1:3] == (36002.5, 36062.5)


def test_a_later_value_settles_an_earlier_one(tmp_path):
    assert read(tmp_path, "url\tbytes\n/a\t31.000\n/b\t700\n").column("size") == [31000, 700]
    assert read(tmp_path, "url\tbytes\n/a\t31.000\n/b\t700.000\n").column("size") == [31, 700]
    text = "key,time\na,03/05/2024 10:00:02\nb,03/15/2024 10:00:02\n"
    assert read(tmp_path, text).column("time") == [MOMENT - 10 * 86400, MOMENT]
    assert read(tmp_path, "key;weight\na;1.234\nb;2\nc;0,5\n").column("weight") == [1234, 2, 0.5]
    assert read(tmp_path, "key;weight\na;1.234\nb;2\nc;0.5\n").column("weight") == [1.234, 2, 0.5]


@pytest.mark.parametrize(
    ("text", "flag", "options", "field", "value"),
    [
        ("key,time\na,01/02/1970\n", "--date-order", {"date_order": "mdy"}, "time", 86400),
        ("key;weight\na;1.234\n", "--decimal", {"decimal": "comma"}, "weight", 1234),
        ('key,weight\na,"1,234"\n', "--decimal", {"decimal": "comma"}, "weight", 1.234),
        ("key,time\na,200000000000\n", "--time-unit", {"time_unit": "us"}, "time", 200_000),
        (
            "key,time\na,45366.4166898148\n" + "b,45367\n" * 9,
            "--time-unit",
            {"time_unit": "excel"},
            "time",
            MOMENT,
        ),
    ],
)
def test_what_stays_unclear_names_the_flag_that_settles_it(tmp_path, text, flag, options, field, value):
    with pytest.raises(UsageError, match=f"line 2: .*{flag}"):
        read(tmp_path, text)
    assert read(tmp_path, text, **options).column(field)[0] == value


def test_a_clock_of_the_files_own_is_in_seconds_throughout(tmp_path):
    reading = read(tmp_path, '{"key": 1, "time": 5}\n{"key": 1, "time": 1700000000000}\n')
    assert reading.column("time") == [5, 1.7e12]
    assert "--time-unit" in reading.said[0]


@pytest.mark.parametrize(
    ("times", "column", "slacks", "is_guess"),
    [
        ([MOMENT, MOMENT + 1], [500, 2000], [0.5, 2], False),
        ([MOMENT, MOMENT + 1], [MOMENT * 1000 + 500, MOMENT * 1000 + 3000], [0.5, 2], False),
        ([100, 101], [500, 2000], [0.5, 2], False),
        ([0, 1, 2], [5000, 5000, 5000], [5, 5, 5], True),
        ([0, 1, 2], [5000, 6000, 7000], [5, 5, 5], True),
    ],
)
def test_deadline_ms_is_a_moment_or_a_slack(tmp_path, times, column, slacks, is_guess):
    text = "key,time,deadline_ms\n" + "".join(f"a,{t},{d}\n" for t, d in zip(times, column, strict=True))
    reading = read(tmp_path, text)
    assert [request.deadline - request.time for request in reading.requests] == slacks
    assert bool(reading.said) == is_guess


def test_columns_settles_deadline_ms(tmp_path):
    text = "key,time_ms,deadline_ms\na,1000,5000\n"
    for field, deadline in (("within", 6), ("deadline", 5)):
        reading = read(tmp_path, text, columns={field: "deadline_ms"})
        assert (reading.column("deadline"), reading.said) == ([deadline], [])


@pytest.mark.parametrize(
    ("text", "spec"),
    [
        ("When,What,size\n5,a,big\n", "key=what,time=WHEN,size="),
        ("When,What\n5,a\n", "What=key,When=time"),
        ("5,x,a\n", "time=1,key=3"),
        ("5 x a\n", "time,-,key"),
        ("time,id\n5,a\n", "key=id"),
        ("time,key,url\n5,x,a\n", "key=3"),
        ('{"at": 5, "name": "a", "key": "x"}\n', "key=name,time=at"),
        (msgpack.packb({"at": 5, "name": "a"}), "key=name,time=at"),
    ],
)
def test_columns(tmp_path, text, spec):
    reading = read(tmp_path, text, columns=parse_columns(spec))
    assert (reading.table, reading.said) == ([("a", 5, 5, 1, 1, None, None, None, 0)], [])


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("colour=1", "not one of the fields"),
        ("key=0", "from 1"),
        ("key=1,key=2", "twice"),
        ("key=9", "no such column"),
        ("size=length", "no such column"),
    ],
)
def test_wrong_columns(tmp_path, spec, cause):
    with pytest.raises(UsageError, match=cause):
        read(tmp_path, CSV, columns=parse_columns(spec))


@pytest.mark.parametrize("encoding", ["nonesuch", "zlib", "idna", "a\0"])
def test_wrong_encodings(encoding):
    with pytest.raises(UsageError, match="--encoding"):
        ReadOptions(encoding=encoding)
