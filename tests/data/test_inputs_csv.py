import numpy as np
import pandas as pd
import pytest
import xarray as xr

from spde2 import Spde2Error, open_cube


@pytest.fixture
def long(movie):
    return movie.to_dataframe().reset_index()


@pytest.fixture
def rows(movie):
    return pd.DataFrame(movie.values.reshape(5, 24))


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return open_cube(tmp_path / "a.csv", **options)

    return from_text


def plain(table, **options):
    return table.to_csv(index=False, **options)


SPELLINGS = {
    "clean": plain,
    "absent rows": lambda t: plain(t.dropna()),
    "title and note": lambda t: f"Smoke, 13 January 2025\n\n{plain(t)}\nSource: a model\n",
    "comments": lambda t: f"# made by hand\n# {plain(t)}# end\n",
    "separator line": lambda t: "sep=;\n" + plain(t, sep=";", decimal=","),
    "aligned with spaces": lambda t: t.assign(time=t.time.dt.strftime("%FT%T")).to_string(
        index=False
    ),
    "padded cells": lambda t: plain(t).replace(",", " , "),
    "trailing separators": lambda t: plain(t).replace("\n", ",,\n") + ",,,,,\n",
    "units row": lambda t: plain(t).replace("\n", "\nUTC,degrees_north,degrees_east,1\n", 1),
    "units in names": lambda t: plain(t).replace("lat,", "lat (°N),"),
    "joined files": lambda t: plain(t[:48]) + plain(t[48:]),
    "typographic minus": lambda t: plain(t).replace(",-", ",−"),
    "sentinel": lambda t: plain(t, na_rep="-9999"),
    "fortran exponents": lambda t: plain(t, float_format="%.6e").replace("e+", "D+"),
    "day first": lambda t: plain(t, date_format="%d/%m/%Y %H:%M"),
    "month first": lambda t: plain(t, date_format="%m/%d/%y %I:%M %p"),
    "dotted dates": lambda t: plain(t, date_format="%d.%m.%Y %H:%M", sep=";", decimal=","),
    "month names": lambda t: plain(t, date_format="%b %d, %Y %H:%M"),
    "compact dates": lambda t: plain(t, date_format="%Y%m%d%H%M"),
    "time zone": lambda t: plain(
        t.assign(time=t.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    ),
    "date and clock": lambda t: plain(t.assign(date=t.time.dt.date, time=t.time.dt.time)),
    "date in parts": lambda t: plain(
        t.drop(columns="time").assign(
            **{p: getattr(t.time.dt, p) for p in ("minute", "hour", "day", "month", "year")}
        )
    ),
    "total row": lambda t: plain(t) + "Total,,,238.1\n",
    "empty rows": lambda t: plain(t[:50]) + ",,,\n\n" + plain(t[50:], header=False),
    "accountant's minus": lambda t: plain(t.assign(lon=[f"({-lon})" for lon in t.lon])),
    "other columns": lambda t: plain(t.assign(sensor="ABI", level=500)),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_long_table_reads_the_same_however_it_is_spelt(movie, long, read, spelling):
    xr.testing.assert_equal(read(SPELLINGS[spelling](long)), movie)


@pytest.mark.parametrize("header", [False, ["Zeit", "Breite", "Länge", "Wert"], list("TYXZ")])
def test_four_columns_are_time_y_x_and_value_whatever_their_names(movie, long, read, header):
    np.testing.assert_array_equal(read(plain(long, header=header)), movie)


def test_a_grid_line_that_has_no_rows_is_missing_and_north_stays_first(movie, read):
    movie = movie[:, ::-1].where(movie.lon != -118)
    xr.testing.assert_equal(read(plain(movie.to_dataframe().dropna().reset_index())), movie)


def test_units_in_the_header_are_kept(long, read):
    long["time"] = np.repeat(np.arange(5) * 20, 24)
    cube = read(plain(long, header=["time (min)", "y [km]", "x [km]", "PM2.5 (µg/m³)"]))
    assert (cube.name, cube.time.units, cube.x.units) == ("PM2.5", "min", "km")


LAYOUTS = {
    "pandas": lambda t: t.to_csv(),
    "R write.csv": lambda t: t.rename(index=str, columns="V{}".format).to_csv(
        quoting=2, na_rep="NA"
    ),
    "R write.table": lambda t: t.add_prefix("V").to_csv(sep=" ", index_label=False, na_rep="NA"),
    "no header": lambda t: t.to_csv(header=False),
    "no index": plain,
    "trailing separators": lambda t: t.to_csv().replace("\n", ",\n"),
    "bare, trailing separators": lambda t: plain(t, header=False).replace("\n", ",\n"),
    "header of decimals": lambda t: t.rename(columns=float).to_csv(),
    "bare": lambda t: plain(t, header=False),
    "decimal comma": lambda t: t.to_csv(sep=";", decimal=","),
    "named": lambda t: (
        t.add_prefix("x").rename(index="frame_{}".format).to_csv(index_label="frame")
    ),
    "places in header": lambda t: t.rename(columns=lambda c: c / 4).to_csv(index_label="time"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_one_row_per_frame_reads_the_same_however_it_is_headed(movie, rows, read, layout):
    cube = read(LAYOUTS[layout](rows), shape=(4, 6))
    np.testing.assert_array_equal(cube, movie)
    assert cube.dims == ("time", "y", "x") and cube.time.values.tolist() == [0, 1, 2, 3, 4]


def test_the_index_column_orders_the_rows(movie, rows, read):
    cube = read(rows.set_index(movie.time.values)[::-1].to_csv(), shape=(4, 6))
    np.testing.assert_array_equal(cube, movie)
    assert np.array_equal(cube.time, movie.time)


@pytest.mark.parametrize("index", [False, True])
def test_an_empty_row_is_an_empty_frame_and_an_empty_last_column_a_masked_pixel(rows, read, index):
    rows.loc[2] = rows[23] = np.nan
    cube = read(rows.to_csv(header=False, index=index), shape=(4, 6))
    np.testing.assert_array_equal(cube.values.reshape(5, 24), rows)


def test_a_spreadsheets_day_counts_are_dates_only_under_that_name(movie, long, read, caplog):
    long["time"] = (long.time - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    assert np.array_equal(read(plain(long.rename(columns={"time": "date"}))).date, movie.time)
    assert read(plain(long)).time[0] == pytest.approx(45670 + 14 / 24)
    assert "name the column `date`" in caplog.text


def test_one_table_per_frame_reads(movie, tmp_path):
    for index, frame in enumerate(movie.values):
        np.savetxt(tmp_path / f"{index}.csv", frame, delimiter=",")
    np.testing.assert_array_equal(open_cube(tmp_path, shape=(4, 6)), movie)


@pytest.mark.parametrize(
    ("separator", "marks"), [(",", ",."), (";", ".,"), (";", " ,"), (";", "'.")]
)
def test_grouped_thousands_read_where_the_file_shows_its_decimal_mark(
    movie, long, read, separator, marks
):
    swap = str.maketrans(",.", marks)
    for name, scale in (("lat", 1), ("lon", 1), ("AOD", 1000.5)):
        long[name] = [f"{value * scale:,.4f}".translate(swap) for value in long[name]]
    xr.testing.assert_allclose(read(plain(long, sep=separator)), movie * 1000.5)


def whole_coordinates(table):
    return table.assign(lat=(table.lat * 4).astype(int), lon=(table.lon * 2).astype(int))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: plain(t, date_format="01/02/2025 %H:%M"), "01/02/2025 could be day first"),
        (
            lambda t: plain(
                whole_coordinates(t[t.AOD > 1]), sep=";", decimal=",", float_format="%.3f"
            ),
            "line 2: '2,063' could have a decimal comma",
        ),
        (lambda t: plain(t, date_format="%F %R PST"), "cannot read .*PST"),
        (lambda t: plain(t, na_rep="cloud"), "line 41: 'cloud' is not a number"),
        (lambda t: plain(t, na_rep="inf"), "infinite"),
        (lambda t: plain(t, na_rep="@").replace("@", "1,2"), "line 41: more cells"),
        (lambda t: plain(t).replace("2.063", '"2.063'), "quotation mark"),
        (lambda t: plain(t)[:-14], "truncated in line 121"),
        (lambda t: plain(t.iloc[[*range(120), 3]]), "lines 5 and 122: duplicate"),
        (lambda t: plain(t.assign(lat=t.lat.where(t.index != 7))), "line 9: no place"),
        (lambda t: plain(t.assign(PM=t.AOD * 2)), r"\(AOD, PM\): choose one with --var"),
        (lambda t: plain(t.drop(columns="AOD")), "no column of numbers"),
        (lambda t: plain(t.drop(columns="time")), "no time column"),
        (lambda t: plain(t.assign(lat=t.lat + t.AOD.fillna(0))), "regular grid"),
        (lambda t: plain(t[:0]), "no rows of numbers"),
    ],
)
def test_a_doubtful_long_table_is_refused_with_the_place(long, read, spoil, message):
    with pytest.raises(Spde2Error, match=message):
        read(spoil(long))


@pytest.mark.parametrize(
    ("spoil", "shape", "message"),
    [
        (lambda text: text, None, "--shape NY NX"),
        (lambda text: text, (5, 5), "25 columns.*correct --shape"),
        (lambda text: text.replace("2.063,", ""), (4, 6), "line 2: fewer cells"),
        (lambda text: text.replace("\n3,", "\n1,"), (4, 6), "duplicate time 1"),
    ],
)
def test_doubtful_rows_are_refused(rows, read, spoil, shape, message):
    with pytest.raises(Spde2Error, match=message):
        read(spoil(rows.to_csv()), shape=shape)
