"""Tables of inputs as loggers and spreadsheets save them."""

import gzip
from pathlib import Path

import pytest

from spin_hpc import InputError
from spin_hpc.readers.signals import read_signal

ROWS = [[0, 1, 2.5], [30, 3, 4], [60, 5, 6]]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, part="", count=2, span=(0, 60), unit=None):
    Path("w.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_signal("w.csv" + part, count, span, unit)


def table(header, times=(0, 30, 60), row="{t},{a},{b}"):
    rows = (row.format(t=t, a=a, b=b, n=n) for n, (t, (_, a, b)) in enumerate(zip(times, ROWS)))
    return "\n".join([header, *rows, ""])


def stamps(pattern, *parts):
    return [pattern.format(part) for part in parts or ("00:00", "00:30", "01:00")]


MILLI, MINUTES = (0, 30000, 60000), (0, 0.5, 1)


@pytest.mark.parametrize(
    "text",
    [
        table("", row="{t} {a} {b}"),
        "Lastfall ä\r\nZeit;a;b\r\n0;1;2,5\r\n30;3;4\r\n60;5;6\r\n".encode("cp1252"),
        "a\tt (s)\tb\n1\t0\t2,5\n3\t30\t4\n5\t60\t6\n".encode("utf-16"),
        table(",t,a,b", row="{n},{t},{a},{b}").encode("utf-8-sig"),
        table(",0,1,2", row="{n},{t},{a},{b}"),
        table('"t","a","b"', row='"{n}",{t},{a},{b}'),
        gzip.compress(table("t,a,b").encode(), mtime=0),
        table("time_s,T [degC],b"),
        table("T,b,time", row="{a},{b},{t}"),
        table("t [degC],b,Zeit", row="{a},{b},{t}"),
        table("T,a,b"),
        *(table(f"time,{name},b") for name in ("duty [%]", "pump #1", "T_s", "tau [s]", "event")),
        table("duty [%],b,time [s]", row="{a},{b},{t}"),
        table("time,note,a,b", row="{t},run #{n}!,{a},{b}"),
        table("Scan,Time,a,b", row="{n},{t},{a},{b}"),
        table("time,a,b\nms,W,W\navg,avg,avg", MILLI),
        table("# Units: ms, W, W\nt,a,b", MILLI),
        *(table(f"{name},a,b", MILLI) for name in ("time_ms_rel", "timems")),
        table("time,a,b", stamps("0 days 00:{}")),
        table("time,a,b", ["23:59:30", "00:00:00", "00:00:30"]),
        table("power,flow,time\nW,l/s,s", row="{a},{b},{t}"),
        table("Run 7, 12 kW\ntime,a,b\n[ms],[W],[W]", MILLI),
        table("time,a,b\nms", MILLI),
        *(table(f"{name},a,b", MILLI) for name in ("time [ms]", "t/ms", "time_ms", "millis")),
        *(table(f"{name},a,b", MINUTES) for name in ("Time (min)", "Zeit in Minuten", "minutes")),
        table("time [ms]  heater [W]  pump", MILLI, "{t} {a} {b}"),
        table("# time in minutes", MINUTES, "{t} {a} {b}"),
        table("time,a,b,note", row='{t},{a},{b},"step {n}, as planned"'),
        table("time,a,b,note", row='{t},{a},{b},"first line\nand the second"'),
        table("time,state,a,b", row="{t},on,{a},{b}"),
        table("time a b", row="{t} {a} {b} run {n} of 3"),
        "time,a,b,comment\n0,1,2.5,start\n30,3,4,\n60,5,6,42\n",
        table("time,a,b,spare", row="{t},{a},{b},"),
        table("time,a,b", stamps("2026-03-01T08:{}")),
        table("stamp,a,b", stamps("2026-03-01 08:{}.000+01:00")),
        table("when,a,b", stamps("08:{}")),
        table("date,time,a,b", stamps("01.03.2026,08:{}")),
        table("", stamps("2026/03/01 08:{}"), "{t} {a} {b}"),
        table("time,a,b", stamps("3/1/2026 8:{} PM")),
        table("time,a,b", ["31/12/25 23:59:30", "01/01/26 00:00:00", "01/01/26 00:00:30"]),
        table("time,a,b", stamps("2026-03-29T{}", "01:59:30+01:00", "03:00:00+02:00", "01:00:30Z")),
        table("time,elapsed [s],a,b", stamps("08:{}", "00:00,0", "00:30,30", "01:00,60")),
    ],
)
def test_one_table_in_many_spellings(text):
    assert read(text).rows.tolist() == ROWS


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0 1\n30 1\n", "run from 0 to 30"),
        ("0 1\n90 1\n60 1\n", "line 3: the time, column 1, goes backwards"),
        ("0 1 1 1 1\n60 1 1 1 1\n", r"the time and 2 input\(s\): choose columns"),
        (table("time,heater,pump", row="{t},{a},"), "'pump' is empty"),
        (table("time,heater,pump", row="{t},{a},on"), "'pump' holds no numbers"),
        ("t,a,b\n0,1,2\n30,,4\n60,5,6\n", "line 3: a cell of 'a' is empty"),
        ("t,a,b\n0,oops,2\n30,3,4\n60,5,6\n", "line 2: 'oops' is not a number"),
        ("t;a;b\n0;1;2,5\n30;#DIV/0!;4\n60;5;6\n", "line 3: '#DIV/0!' is a spreadsheet's error"),
        ("t,a,b\n0,1,2\n30,nan,4\n60,5,6\n", "line 3: .* NaN"),
        (table("t,u2,u1"), "not in the order of their numbers"),
        (table("x,T,b"), "both 'x' and 'T' could be the time"),
        (table("time,Zeit,b"), "both 'time' and 'Zeit' could be the time"),
        (table("run,time,a", row="{n},{t},{a}"), "'run' may count the rows"),
        (table("time [1e-3 s],a,b", MILLI), "none of the units"),
        (table("power [W],a,b"), "no column is called the time"),
        (table("time [h],a,b", (0, 50, 100)), "in s or in h: say which with --time-unit"),
        (table("time [ms],a,b", (0, 300, 600)), "in s or in ms"),
        (table("time,a,b", ["01/02/2026", "01/03/2026", "01/04/2026"]), "day or the month first"),
        (table("time,a,b", ["00:00", "00:30", "01:00"]), "hours or minutes"),
        (table("time,a,b", stamps("2026-02-{}", 27, 28, 29)), "line 4: .* not a date"),
        (
            table("time,a,b", stamps("2026-03-01 {}:00", "08:00", "08:30", "09:00")),
            "in s or in min",
        ),
        (table("time,a,b") + "end of data\n", "line 5: 'end of data' is not a number"),
    ],
)
def test_what_is_in_doubt_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_the_columns_and_the_unit_can_be_given():
    text = table("u2,x [min],broken,u1", MINUTES, "{b},{t},#REF!,{a}")
    for part in (":x,u1,u2", ":2,4,1"):
        signal = read(text, part, unit="s")
        assert signal.rows.tolist() == ROWS
    assert signal.account == "t = 'x [min]' from min to s, w1 = 'u1', w2 = 'u2', not 'broken'"
    assert read(table("time [h],a,b", (0, 50, 100)), unit="h").rows[:, 0].tolist() == [0, 50, 100]


def test_a_table_that_ends_with_the_run_has_the_model_s_unit():
    signal = read(table("time [h],a,b"))
    assert signal.rows.tolist() == ROWS and signal.account.startswith("t = 'time [h]' in h,")


def test_timestamps_start_with_the_run():
    signal = read(table("time,a,b", stamps("08:{}")), span=(100, 160))
    assert signal.rows[:, 0].tolist() == [100, 130, 160]
