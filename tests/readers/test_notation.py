"""Amounts, dates and totals as spreadsheets write them, in `datasets.load`."""

import csv
import datetime
import io

import numpy as np
import pytest

from spidersqn_jax import datasets

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def column(tmp_path):
    """The values of some cells, beside a column of `others` and one of labels."""

    def load(cells, separator=",", others=("7",), **options):
        text = io.StringIO()
        rows = [(x, others[i % len(others)], i % 2) for i, x in enumerate(cells)]
        csv.writer(text, delimiter=separator).writerows([("x", "other", "label"), *rows])
        (tmp_path / "t.csv").write_text(text.getvalue(), "utf-8")
        return datasets.load(tmp_path / "t.csv", dtype=float, **options)[0][:, 0].tolist()

    return load


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "cells",
    [
        ("$1,234,567.50", "-$800.00", "$0.00"),
        ("1.234.567,50", "-800,00", "0,00"),
        ("1.234.567,50 €", "-800,00 €", "- €"),
        ("€ 1 234 567,5", "€ -800", "€ 0"),
        ("1\u202f234\u202f567,50\xa0zł", "\u2212800\xa0zł", "0 zł"),
        ("₹12,34,567.50", "(₹800)", "₹0"),
        ("Rs. 12,34,567.50", "Rs. -800", "Rs. 0"),
        ("CHF 1'234'567.50", "CHF -800.-", "CHF 0.-"),
        ("1\u2019234\u2019567.50", "\u2013800", "0"),
        ("R$ 1.234.567,50", "-R$ 800,00", "R$ 0,00"),
        ("$ 1,234,567.50", "$ (800.00)", "$ -"),
        ("1234567.5 USD", "-800 USD", "0 USD"),
        ("1.234.567,50", "800,00-", "0,00"),
        ("\uff11,234,567\uff0e\uff15円", "\uff0d800円", "\uff10円"),
        ("₩1,234,567.5", "-₩800", "₩0"),
    ],
    ids=lambda cells: ascii(cells[0]),
)
def test_amounts(column, cells, separator):
    assert column(cells, separator) == [1234567.5, -800, 0]


@pytest.mark.parametrize(
    ("cells", "separator", "others", "expected"),
    [
        (("1.250", "800"), ";", ("3,5",), [1250, 800]),
        (("1,250", "800"), ";", ("3.5",), [1250, 800]),
        (("1,250", "2"), ";", ("3,5",), [1.25, 2]),
        (("1.250", "2"), "\t", ("7",), [1.25, 2]),
        (("1.250", "800"), ",", ("7",), [1.25, 800]),
        (("1,250", "800"), ",", ("7",), [1250, 800]),
        (("₹1,250", "₹2,000"), ",", ("7",), [1250, 2000]),
        (("1.250", "1.300,5"), ";", ("7",), [1250, 1300.5]),
        (("1.250", *["3"] * 500, "2.000.000"), ";", ("7",), [1250, *[3] * 500, 2e6]),
        (("1,250", *["3"] * 500, "0,5"), "\t", ("7",), [1.25, *[3] * 500, 0.5]),
        (("60%", "0", "7.5 %"), ",", ("7",), [60, 0, 7.5]),
    ],
    ids=lambda x: str(x)[:20],
)
def test_what_the_file_shows_settles_a_cell(column, cells, separator, others, expected):
    assert column(cells, separator, others) == expected


@pytest.mark.parametrize(
    ("cells", "separator", "expected", "warning"),
    [
        (
            ("800", "1,275"),
            ";",
            [800, 1275],
            "line 3, column 'x': '1,275' is read as 1275.*--decimal",
        ),
        (("800", "1.275"), ";", [800, 1275], "line 3.*1275.*--decimal"),
        (("800", "1.275"), "\t", [800, 1275], "line 3.*1275.*--decimal"),
        (("2", "1,275"), ";", [2, 1.275], r"line 3.*as 1\.275.*--decimal"),
        (("1.250 €", "2.000 €"), ";", [1250, 2000], "line 2.*1250.*--decimal"),
        (("0.61", "60%", "0.5"), ",", [0.61, 0.6, 0.5], r"line 3.*'60%' is read as 0\.6;"),
        (("0,61", "160 %"), ";", [0.61, 1.6], r"line 3.*as 1\.6;"),
        (("61", "60%"), ",", [61, 60], "line 3.*as 60;"),
        (("$5", "€6"), ",", [5, 6], "line 3.*not converted"),
    ],
)
def test_a_guess_names_its_cell(column, cells, separator, expected, warning):
    with pytest.warns(UserWarning, match=warning):
        assert column(cells, separator) == expected


def test_thousands_that_only_another_column_shows_are_a_guess(column):
    with pytest.warns(UserWarning, match=r"line 2.*'48\.125' is read as 48125"):
        assert column(("48.125", "50.250"), ";", ("3,5",)) == [48125, 50250]


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.275), (".", 1275)])
def test_decimal_settles_it(column, decimal, value):
    assert column(("800", "1,275"), ";", decimal=decimal) == [800, value]


@pytest.mark.parametrize(
    "cell", ["1,23,4", "12,3456.5", "(5", "$5€", "--5", "1.2.10", "ABC 12", "65-"]
)
def test_what_only_looks_like_an_amount(column, cell):
    with pytest.raises(ValueError, match=r"line 4, column 'x'.*not a number"):
        column(("1.5", "2.5", cell))


MOMENTS = [datetime.datetime(1999, 12, 31, 23, 59), datetime.datetime(2024, 2, 1, 0, 30)]
MOMENTS += [datetime.datetime(2024, 9, 13, 12, 5)]


def days(moments):
    return [(x - datetime.datetime(1970, 1, 1)) / datetime.timedelta(1) for x in moments]


@pytest.mark.parametrize("time", ["", " %H:%M", "T%H:%M:%S.%fZ", " %I:%M:%S %p", ", %I:%M%p UTC"])
@pytest.mark.parametrize(
    "date",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d.%m.%Y", "%d.%m.%y"),
        *("%d-%m-%Y", "%d %B %Y", "%d-%b-%y", "%b %d, %Y", "%A, %B %d, %Y", "%d%b%Y"),
    ],
)
def test_dates_are_days(column, date, time):
    expected = days(MOMENTS) if time else np.floor(days(MOMENTS))
    found = column([x.strftime(date + time) for x in MOMENTS])
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (("1970-01-02T00:00+06:00", "1970-01-01 18:00:00-0600"), [0.75, 1]),
        (("1970-02", "1971-01"), [31, 365]),
        (("Feb 1970", "Sept. 1970", "1970 Mar"), [31, 243, 59]),
        (("1970-Q2", "Q1 1971"), [90, 365]),
        (("January 2nd, 1970", "3rd Jan 1970"), [1, 2]),
        (("6:00", "18:00:00", "12:00 AM", "12:00 pm"), [0.25, 0.75, 0, 0.5]),
        (("1/1/1970", "2/2/1970"), [0, 32]),
    ],
)
def test_other_times(column, cells, expected):
    assert column(cells) == expected


def test_day_and_month_in_doubt(column):
    cells = "01/01/1970", "01/02/1970"
    with pytest.raises(ValueError, match=r"line 3, column 'x': '01/02/1970'.*--day-first"):
        column(cells)
    assert column(cells, day_first=True) == [0, 31]
    assert column(cells, day_first=False) == [0, 1]
    with pytest.warns(UserWarning, match="line 3.*with the day first"):
        assert column([x.replace("/", ".") for x in cells]) == [0, 31]


def test_a_short_year_that_may_be_a_century_off(column):
    with pytest.warns(UserWarning, match="line 3.*'25/11/63' is read as after 2000"):
        column(("31/12/99", "25/11/63"))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (("13/01/2024", "01/13/2024"), "line 3.*month first"),
        (("24-01-30", "24-01-31", "24-02-01"), "year first"),
        (("2024-02-28", "2024-02-29", "2024-02-30"), "line 4.*not a date"),
    ],
)
def test_dates_that_are_refused(column, cells, message):
    with pytest.raises(ValueError, match=message):
        column(cells)


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, **options):
        (tmp_path / "t.csv").write_text(text, "utf-8")
        return np.column_stack(datasets.load(tmp_path / "t.csv", **options)).tolist()

    return write_and_load


def test_a_first_row_of_dates_and_amounts_is_no_header(load):
    rows = load("1970-01-02,$5,$70\n1970-01-03,$6,$80\n1970-01-04,$8,$90\n")
    assert rows == [[1, 5, 70], [2, 6, 80], [3, 8, 90]]


SHOPS = ["a,1,10\n", "a,2,20\n", "b,4,35\n", "b,5,55\n"]


@pytest.mark.parametrize(
    ("lines", "line"),
    [
        ([*SHOPS, "Total,12,120\n"], 6),
        ([*SHOPS, "Grand total:,,$120.00\n", "Average,3,30\n"], 6),
        ([*SHOPS, "Summe,99,999\n"], 6),
        ([*SHOPS, ",12,120\n"], 6),
        ([*SHOPS, "All,12,120\n"], 6),
        ([*SHOPS, ",Total,120\n"], 6),
        (["TOTAL,12,120\n", *SHOPS], 2),
        ([*SHOPS[:2], "a Total,3,30\n", *SHOPS[2:], "b Total,9,90\n", "Total,12,120\n"], 4),
    ],
)
def test_rows_of_totals_are_left_out(load, lines, line):
    with pytest.warns(UserWarning, match=f"line {line}, .*totals; such rows are left out"):
        rows = load("shop,staff,y\n" + "".join(lines), ignore="shop")
    assert rows == [[1, 10], [2, 20], [4, 35], [5, 55]]


@pytest.mark.parametrize("last", ["Total,3,41", "Average,6,15", "Total Recall,90,900", "b,12,40"])
def test_rows_that_are_no_totals_stay(load, last):
    assert len(load("shop,staff,y\n" + "".join(SHOPS) + last, ignore="shop")) == 5


def test_na_among_codes_is_a_class(load):
    with pytest.warns(UserWarning, match="line 3.*'NA' is read as a class"):
        assert load("x,y\n1,EU\n2,NA\n3,APAC\n", positive="NA") == [[1, -1], [2, 1], [3, -1]]
    with pytest.raises(ValueError, match=r"line 3.*missing.*if 'NA' is a class"):
        load("x,y\n1,YES\n2,NA\n3,NO\n")


def test_minutes_beside_hours_are_refused(column):
    with pytest.raises(ValueError, match=r"'59:56' may be minutes and seconds, beside '1:00:33'"):
        column(["59:56", "1:00:33", "58:10"])
    assert column(["9:00", "10:30:00", "12:00"]) == [0.375, 0.4375, 0.5]


@pytest.mark.parametrize("form", ["{}.{:02}", "{1:02}.{0}", "{1}.{0}"])
def test_months_that_look_like_decimals_are_named(column, form):
    with pytest.warns(UserWarning, match="column 'x' is read as decimals, but looks like months"):
        column([form.format(year, month) for year in (2010, 2011) for month in range(1, 13)])
    assert column([form.format(2010, month) for month in range(1, 14)])
    assert column(map(str, range(2000, 2020)))


def test_leading_zeros_and_the_last_date(column):
    assert column(["000000000000001234.75", "1.5"]) == [1234.75, 1.5]
    last = (datetime.date.max - datetime.date(1970, 1, 1)).days
    assert column(["9999-12-31", "1970-01-02"]) == [last, 1]


@pytest.mark.parametrize(
    "rows",
    [
        ["Poor,1,50", "Good,1,70", "Average,2,61", "Good,0,90", "Poor,0,42"],
        ["Poor,1,50", "Good,1,70", "Good,0,90", "Average,0,42", "Poor,0,55", "Average,2,61"],
    ],
    ids=["among the data", "with a word that others have"],
)
def test_one_coincidence_makes_no_total(load, rows):
    assert len(load("\n".join(["rating,claims,price", *rows]), ignore="rating")) == len(rows)
