"""A table reads the same however it was saved; what cannot be known is said."""

import gzip
import random
import re
from datetime import timedelta, timezone

import numpy as np
import pytest
from support.exports import ROWS, START, assert_is_the_measurement, iso, rows, table

from hil.errors import InputError

PLAIN = table()
HEADER, *LINES = PLAIN.splitlines()
EUROPEAN = re.sub(r"(?<=\d)\.", ",", PLAIN.replace(",", ";"))
INDIA = timezone(timedelta(hours=5.5))


def with_thousands(text, mark):
    return re.sub(r"\b(199|200)(\d{3}[.,])", rf"\1{mark}\2", text)


SAVED_AS = {
    "gzip": gzip.compress(PLAIN.encode()),
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32-le")},
    "windows line ends": PLAIN.replace("\n", "\r\n") + "\x1a",
    "old mac line ends": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.rstrip(),
    **{f"separator {each!r}": PLAIN.replace(",", each) for each in (";", "\t", "|", " , ")},
    "spaces": table(body=rows(lambda at: iso(at).replace(" ", "T"))).replace(",", "   "),
    "decimal comma": EUROPEAN,
    "quoted decimal comma": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "thousands": with_thousands(PLAIN.replace(",", "\t"), ","),
    "european thousands": with_thousands(EUROPEAN, "."),
    "typeset minus": PLAIN.replace(",-", ",−"),
    "negatives in brackets": re.sub(r",-([\d.]+)", r",(\1)", PLAIN),
    "upper case": PLAIN.upper(),
    "titles": "sep=,\nExport of 25 March,,,\nDate,2024-03-25\nRate,30\n\n" + PLAIN,
    "empty rows": PLAIN.replace("\n", "\n\n,,,\n"),
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "footer": PLAIN + "Total,1,2,3\nEnd of report\n",
    "repeated header": "\n".join([HEADER, *LINES[:50], HEADER, *LINES[50:]]),
    "units row": table(HEADER + "\nUTC,V,deg,Hz", rows(angle_scale=180 / np.pi)),
    "index column": table("," + HEADER, [[str(at), *row] for at, row in enumerate(rows())]),
    "time last": table("A.vmag,A.vang,A.freq,time", [[*row[1:], row[0]] for row in rows()]),
    "newest first": "\n".join([HEADER, *reversed(LINES)]),
    "shuffled": "\n".join([HEADER, *random.Random(1).sample(LINES, ROWS)]),
    "degrees": table(body=rows(angle_scale=180 / np.pi)),
}

TIMES = {
    "epoch s": lambda at: f"{at.timestamp():.3f}",
    "epoch ms": lambda at: f"{at.timestamp() * 1e3:.0f}",
    "epoch us": lambda at: f"{at.timestamp() * 1e6:.0f}",
    "epoch ns": lambda at: f"{at.timestamp() * 1e9:.0f}",
    "ticks": lambda at: f"{(at.timestamp() + 62135596800) * 1e7:.0f}",
    "serial days": lambda at: f"{at.timestamp() / 86400 + 25569:.9f}",
    "zulu": lambda at: iso(at).replace(" ", "T") + "Z",
    "offset": lambda at: at.astimezone(INDIA).isoformat(),
    "compact": lambda at: f"{at:%Y%m%dT%H%M%S.%f}",
    "day first": lambda at: f"{at:%d/%m/%Y %H:%M:%S.%f}",
    "dotted": lambda at: f"{at:%d.%m.%y %H:%M:%S.%f}",
    "american": lambda at: f"{at:%m/%d/%Y %I:%M:%S.%f %p}",
    "month name": lambda at: f"{at:%d-%b-%Y %H:%M:%S.%f} UTC",
}


@pytest.mark.parametrize("content", SAVED_AS.values(), ids=SAVED_AS)
def test_the_way_a_table_was_saved_changes_nothing(read, content):
    assert_is_the_measurement(read(content))


@pytest.mark.parametrize("spell", TIMES.values(), ids=TIMES)
def test_the_spelling_of_time_changes_nothing(read, spell):
    assert_is_the_measurement(read(table(body=rows(spell))))


@pytest.mark.parametrize(
    ("header", "spell"),
    [
        ("Date,Time", lambda at: f"{at:%d/%m/%Y,%H:%M:%S.%f}"),
        ("Date,Time", lambda at: f"{at:%Y%m%d,%H:%M:%S.%f}"),
        ("Timestamp,ms", lambda at: f"{at:%Y-%m-%d %H:%M:%S},{at.microsecond // 1000}"),
        ("SOC,FRACSEC", lambda at: f"{int(at.timestamp())},{at.microsecond}"),
    ],
)
def test_time_may_be_split_over_columns(read, header, spell):
    assert_is_the_measurement(read(table(HEADER.replace("time", header), rows(spell))))


def test_a_code_page_is_assumed_aloud_or_stated(read):
    content = PLAIN.replace("A.", "Юг.").encode("cp1251")
    assert "--encoding" in read(content).notes[0]
    assert_is_the_measurement(read(content, encoding="cp1251"), site="Юг")


def test_counts_of_no_stated_unit_need_one(read):
    body = rows(lambda at: f"{(at - START).total_seconds() * 1e3:.0f}")
    with pytest.raises(InputError, match="--time-unit"):
        read(table(body=body))
    assert_is_the_measurement(read(table(body=body), time_unit="ms"), start_s=0)
    assert_is_the_measurement(read(table(HEADER.replace("time", "t [ms]"), body)), start_s=0)


def test_a_date_that_reads_both_ways_is_noted_alone_and_refused_in_a_merge(read):
    either = PLAIN.replace("2024-03-25", "03/04/2024")
    assert re.search("line 2.*--date-order", read(either).notes[0])
    with pytest.raises(InputError, match=r"line 2: '03/04/2024'.*--date-order"):
        read(either, either.replace("A.", "B."))
    march_4 = START.replace(day=4).timestamp()
    assert_is_the_measurement(read(either, date_order="mdy"), start_s=march_4)


@pytest.mark.parametrize("spelling", ["%m/%d/%Y %H:%M:%S.%f", "%H:%M:%S.%f"])
def test_a_recording_may_run_through_midnight(read, spelling):
    shift = START.replace(day=4, hour=23, minute=59, second=58) - START
    recording = read(table(body=rows(lambda at: (at + shift).strftime(spelling))))
    assert_is_the_measurement(recording, start_s=recording.time_s[0])


def test_a_leap_second_keeps_the_rows_in_sequence(read):
    def spell(at):
        clock = ("2016-12-31 23:59:59", "2016-12-31 23:59:60", "2017-01-01 00:00:00")
        return (*clock, "2017-01-01 00:00:01")[(at - START).seconds] + f".{at:%f}"

    assert_is_the_measurement(read(table(body=rows(spell))), start_s=1483228799)


def test_marks_that_read_both_ways_need_the_option(read):
    text = "Time\tA.freq\tA.power\n" + "".join(f"12:00:0{n}\t59.98{n}\t1,23{n}\n" for n in range(9))
    with pytest.raises(InputError, match="--decimal"):
        read(text)
    assert read(text, decimal="point").columns["A.power"][1] == 1231


def test_degrees_that_never_wrap_are_told_by_the_frequency(read):
    recording = read(table(body=rows(angle_scale=180 / np.pi)[:40]))
    assert recording.columns["A.vang"][0] == pytest.approx(-2)


def test_an_angle_unit_that_nothing_settles_is_assumed_aloud(read):
    text = "time,Angle\n0,10\n0.1,11\n0.2,12\n"
    assert "--angle-unit" in read(text).notes[0]
    assert read(text, angle_unit="rad").columns["PMU.vang"][0] == 10


@pytest.mark.parametrize("word", ["", "NaN", "NULL", "#N/A", "-9999", "inf"])
def test_words_for_a_missing_value_are_gaps(read, word):
    body = rows()
    body[7][2] = word
    assert np.flatnonzero(np.isnan(read(table(body=body)).columns["A.vang"])).tolist() == [7]


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        (3, "59.9x", r"line 9, column 'A.freq': '59.9x' is not a number"),
        (3, "59,9", "line 9 has 5 cells"),
        (0, "2024-13-25 14:05:53.233", "line 9: '2024-13-25' is not a date"),
        (0, "2024-03-25 14:65:53.233", "line 9: .* is not a time of day"),
        (0, "05:53.2", "line 9: .* spreadsheet"),
        (0, "time,B.vmag,B.vang,B.freq\n0", "line 9: a second header"),
    ],
)
def test_a_cell_that_makes_no_sense_is_named_with_its_line(read, column, cell, message):
    body = rows()
    body[7][column] = cell
    with pytest.raises(InputError, match=message):
        read(table(body=body))


def test_an_unreadable_time_in_the_first_row_is_not_mistaken_for_a_header(read):
    recording = read(PLAIN.replace(LINES[0][:23], "n/a"))
    assert "rows with no time were dropped: 1" in recording.notes[0]


def test_unquoted_decimal_commas_between_commas_are_refused(read):
    with pytest.raises(InputError, match="decimal commas"):
        read(EUROPEAN.replace(";", ","))
