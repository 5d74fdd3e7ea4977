"""A known record, written in many layouts, comes back whole or is refused."""

import datetime

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dcn.errors import InputError

WATTS = [612, 36, 936, 0, 288, 1008, 144, 756]
STAMPS = {
    "time": lambda t: [t.isoformat()],
    "Time (UTC)": lambda t: [f"{t:%Y%m%d:%H%M}"],
    "TIMESTAMP": lambda t: [f"{t:%Y%m%d%H%M%S}"],
    "Datum": lambda t: [f"{t:%d.%m.%Y %H:%M}"],
    "Local time": lambda t: [f"{t:%m/%d/%Y %I:%M %p}"],
    "clock": lambda t: [f"{t:%H:%M:%S}"],
    "unix time": lambda t: [f"{t.replace(tzinfo=datetime.UTC).timestamp():.0f}"],
    "Time (min)": lambda t: [f"{(t - datetime.datetime(2023, 1, 1)).total_seconds() / 60:.0f}"],
    "Date (YY/MM/DD),Time (HHMM)": lambda t: [f"{t:%y/%m/%d}", str(t.hour * 100 + t.minute)],
    "Date,Time": lambda t: [f"{t:%Y-%m-%d} 00:00:00", f"{t:%H:%M}"],
    "Year,Month,Day,Hour,Minute": lambda t: list(map(str, t.timetuple()[:5])),
}
UNITS = {
    "W/m2": lambda step_s: 1,
    "kW/m²": lambda step_s: 1e-3,
    "Wh/m^2": lambda step_s: step_s / 3600,
    "J/cm2": lambda step_s: step_s / 1e4,
}
PREAMBLES = [
    [],
    [["Roof of the barn"], []],
    [["# Exported 2024-05-01"], ["# Site: 7"]],
    [["LOCATION", "Hilltop", "50.0", "5.0", "10"]],
    [["Station", "Hilltop"]],
    [["latitude", "longitude"], ["52.5", "13.4"], []],
    [["month", "year"], *([str(month), "2006"] for month in range(1, 13))],
    [["Start", "2024-01-01 10:00"], ["End", "2024-01-02 10:00"], ["Rows", "8"]],
    [["94255", "2018", "1000", "0"]],
]
FOOTERS = [[], [["Total", "3780"]], [[], ["GHI: global irradiance"], ["End of file"]]]


@st.composite
def layouts(draw):
    """The rows of a file, the options to read it with, and the record's step."""
    step_s = draw(st.sampled_from([60, 900, 3600]))
    first = draw(st.sampled_from([(2023, 6, 21, 9), (2023, 12, 31, 23), (2024, 2, 28, 23)]))
    names, unit = draw(st.sampled_from(list(STAMPS))), draw(st.sampled_from(list(UNITS)))
    regions = draw(st.sampled_from([[], ["north"], ["north", "south"], ["south", "north"]]))
    comma = draw(st.booleans())
    rows = []
    for n, watts in enumerate(WATTS):
        stamp = STAMPS[names](datetime.datetime(*first) + datetime.timedelta(seconds=n * step_s))
        for region in regions or [None]:
            number = f"{(watts if region != 'south' else 72) * UNITS[unit](step_s):.10g}"
            rows.append([*stamp, *[region] * bool(regions), number.replace(".", ",."[not comma])])
    if regions and draw(st.booleans()):
        rows.sort(key=lambda row: row[-2])
    if draw(st.booleans()):
        rows.reverse()
    header = [*names.split(","), *["Region"] * bool(regions)]
    blank = [""] * len(header)
    headers = draw(
        st.sampled_from(
            [
                [[*header, f"GHI ({unit})"]],
                [[*header, "GHI"], [*blank, unit]],
                [[*header, "GHI"], [*blank, f"[{unit}]"], [*blank, "Avg"]],
                [[*blank, f"Sun ({unit})"], [*header, "GHI"]],
            ]
        )
    )
    if draw(st.booleans()):
        headers, rows = ([row[::-1] for row in part] for part in (headers, rows))
    preamble = draw(st.sampled_from(PREAMBLES))
    offered = {"column": "GHI", "step_s": step_s, "first_line": len(preamble) + 1}
    offered |= {"select": "region=north"} if regions else {}
    options = {key: offered[key] for key in draw(st.sets(st.sampled_from(list(offered))))}
    footer = draw(st.sampled_from(FOOTERS))
    unpicked = len(regions) > 1 and "select" not in options
    return preamble + headers + rows + footer, options, step_s, unpicked


def save(rows, form):
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        return book
    delimiter, encoding = form
    quoted = ([f'"{cell}"' if delimiter in cell else cell for cell in row] for row in rows)
    return "\r\n".join(delimiter.join(row) for row in quoted).encode(encoding)


FORMS = [(",", "utf-8"), (",", "cp1252"), (";", "utf-8-sig"), ("\t", "utf-16"), "xlsx"]


def test_a_known_record_comes_back_or_is_refused(read):
    outcomes = []

    @settings(
        max_examples=300, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
    )
    @given(layouts(), st.sampled_from(FORMS))
    def check(layout, form):
        rows, options, step_s, unpicked = layout
        try:
            series = read(save(rows, form), "sun", **options)
        except InputError:
            outcomes.extend([] if unpicked else ["refused"])
            return
        assert list(series.times_s) == [n * step_s for n in range(len(WATTS))]
        assert list(series.values) == pytest.approx(WATTS)
        outcomes.append("read")

    check()
    # A reader that refused everything would pass all of the above.
    assert outcomes.count("read") > 0.9 * len(outcomes)


ROWS = "".join(f"1995,1,1,{10 + n},A7,{110 + n},0.5\n" for n in range(3))


@pytest.mark.parametrize(
    "preamble",
    [
        "Station,Hilltop\n",
        "LOCATION,Hilltop,50.0\nDATA PERIODS,1,1,Data\n",
        "50.0,5.0,10\n",
        "month,year\n" + "".join(f"{month},2006\n" for month in range(1, 13)) + "a,b,c,d,e,f,g\n",
    ],
)
def test_a_preamble_is_no_data_and_does_not_cut_the_table(read, preamble):
    assert list(read(preamble + ROWS, column=6, step_s=1).values) == [110, 111, 112]


def test_rows_of_codes_around_the_data(read):
    text = "HDR,SYSTEM FREQUENCY\nFREQ,20190809000000,50.039\nFREQ,20190809000015,50.036\nFTR,2"
    series = read(text)
    assert (list(series.times_s), list(series.values)) == ([0, 15], [50.039, 50.036])


def test_first_line_passes_over_any_preamble(read):
    text = '"Roof" data\n' + "note 1; see below\n" * 500 + "t_s,v\n0,1\n2,half"
    with pytest.raises(InputError, match=":504: 'half'"):
        read(text, first_line=502)
    with pytest.raises(InputError, match="empty from first_line = 600 on"):
        read(text, first_line=600)


def test_a_second_table_is_not_joined_to_the_first(read):
    with pytest.raises(InputError, match=":4: 'time' is not a date or time"):
        read("time,north\n0:00,1\n0:01,2\ntime,south\n0:02,3\n0:03,4\n0:04,5")


def test_a_workbook_with_dates_beside_times_and_merged_cells(read):
    book = openpyxl.Workbook()
    sheet, day = book.active, datetime.datetime(2024, 3, 4)
    sheet.append(["Date", "Time", "Irradiation (Wh/m2)"])
    sheet.append([None, None, "DHI", "GHI"])
    sheet.append([day, datetime.time(23, 30), 1, 150])
    sheet.append([None, datetime.time(23, 45), 1, 160])
    sheet.append([day + datetime.timedelta(1), datetime.time(0, 0), 1, 170])
    for cells in ("A1:A2", "B1:B2", "C1:D1", "A3:A4"):
        sheet.merge_cells(cells)
    series = read(book, "sun", column="GHI", start="2024-03-04 23:45")
    assert (list(series.times_s), list(series.values)) == ([0, 900], [640, 680])


@pytest.mark.parametrize("column", ["A", "B"])
@pytest.mark.parametrize("lines", [[3], [5], [3, 4, 5]])
@pytest.mark.parametrize("options", [{}, {"column": "v", "step_s": 1}])
def test_formulas_that_were_never_calculated(read, column, lines, options):
    book = openpyxl.Workbook()
    book.active.append(["Time", "v"])
    for n in range(4):
        book.active.append([datetime.time(10, n), n])
    for line in lines:
        book.active[f"{column}{line}"] = f"={column}2+1"
    with pytest.raises(
        InputError, match=rf":({'|'.join(map(str, lines))}): the formula .* was never calculated"
    ):
        read(book, **options)


def test_a_workbook_whose_day_ends_at_24_00(read):
    book = openpyxl.Workbook()
    book.active.append(["Time", "v"])
    for line, day in enumerate((0.5, 0.75, 1), 2):
        book.active.append([day, line])
        book.active[f"A{line}"].number_format = "h:mm"
    assert list(read(book).times_s) == [0, 21_600, 43_200]


def test_codes_that_are_no_larger_than_the_readings(read):
    text = "7\t2018\t1000\t0\n" + "".join(f"1\t{1200 + n}\t{900 + n}\t12\n" for n in range(3))
    with pytest.raises(InputError, match=r":1: .* looks like a row of codes"):
        read(text, column=3, step_s=60)


@pytest.mark.parametrize("order", [1, -1])
def test_a_row_a_day(read, order):
    days = ["2024-03-04,1,2,3,6", "2024-03-05,4,5,6,15"][::order]
    series = read("\n".join(["Date,08:00,16:00,00:00,Total", *days]))
    assert list(series.times_s) == [28_800 * n for n in range(6)]
    assert list(series.values) == [1, 2, 3, 4, 5, 6]


def test_quotes_in_a_comment_and_a_unit_in_its_sentence(read):
    text = '# Units: time in UTC, sun in kW/m², pv in kW\n# {"a": 1, "b": "2"}\ntime,pv,sun\n'
    assert list(read(text + "10:00,4,0.5", "sun", column="sun").values) == [500]
