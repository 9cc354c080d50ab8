"""Networks of stations: told from grids, and read alike from every layout."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from spde2 import Spde2Error, open_cube
from spde2.data.inputs import open_frames
from spde2.data.network import MOST_STATIONS, canonical, is_network, positions

HOURS = {"units": "hours since 2025-01-13 14:00"}


@pytest.fixture
def net():
    """One station starts late, one drops out, and two share a place."""
    values = np.random.default_rng(0).normal(20, 5, (5, 4)).round(2)
    values[:2, 0] = values[3:, 2] = np.nan
    coords = {
        "time": pd.date_range("2025-01-13 14:00", periods=5, freq="h", unit="ns"),
        "station": ["007", "12", "B2", "Ré"],
        "lon": ("station", [-121.5, -120.25, -120.25, -118.1]),
        "lat": ("station", [38.5, 36.75, 36.75, 39.0]),
        "elevation": ("station", [12.0, 340.0, 345.0, np.nan]),
    }
    return xr.DataArray(values, coords, ("time", "station"), "pm")


@pytest.fixture
def long(net):
    return net.to_dataframe().reset_index()


@pytest.fixture
def read(tmp_path):
    def from_text(text, stations=None, **options):
        for name, content in (("a.csv", text), ("sites.csv", stations or "")):
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return open_cube(
            tmp_path / "a.csv", stations=stations and tmp_path / "sites.csv", **options
        )

    return from_text


def plain(table, **options):
    return table.to_csv(index=False, **options)


def sites(net):
    return net.station.to_dataframe()[["station", "lon", "lat", "elevation"]]


def line(dim, **coords):
    along = {name: (dim, values) for name, values in coords.items()}
    return xr.DataArray(np.arange(12.0).reshape(3, 4), along, ("time", dim), "u")


EVEN, UNEVEN = [0.0, 2, 4, 6], [0.0, 1, 5, 6.3]


@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (line("x"), False),
        (line("station"), False),
        (line("station", station=range(4)), False),
        (line("x", x=EVEN), False),
        (line("x", x=EVEN, lon=UNEVEN, lat=UNEVEN), False),
        (line("trace", x=EVEN), False),
        (line("x", x=UNEVEN), True),
        (line("distance", distance=UNEVEN), True),
        (line("sensor", sensor=range(4), x=EVEN), True),
        (line("points", Longitude=UNEVEN, Latitude=EVEN), True),
        (line("k", k=list("abcd"), easting=EVEN, northing=EVEN), True),
    ],
)
def test_a_line_of_pixels_is_told_from_a_network_in_memory_and_in_files(array, expected, tmp_path):
    assert is_network(array) == expected == is_network(array.T)
    array.to_netcdf(tmp_path / "a.nc")
    opened = open_cube(tmp_path / "a.nc")
    assert is_network(opened) == expected
    np.testing.assert_array_equal(opened, array)


def test_the_canonical_form_has_plain_names_and_keeps_the_rest(net):
    net = net.assign_coords(wind=net * 2, utm_x=net.lon * 9, utm_y=net.lat * 9)
    names = {"lon": "Longitude", "lat": "LAT", "elevation": "Elevation (m)", "station": "site"}
    made = canonical(net.rename(names | {"time": "date"})[::-1].T)
    xr.testing.assert_equal(made, net)
    xr.testing.assert_identical(canonical(made), made)
    assert (made.lon.units, made.elevation.units) == ("degrees_east", "m")


def test_positions_are_found_in_tables_mappings_and_grids(movie):
    table = pd.DataFrame(columns=["Easting", "northing", "alt", "long_name"])
    assert positions(table) == {"x": "Easting", "y": "northing", "elevation": "alt"}
    assert positions({"distance (km)": [1]}) == {"x": "distance (km)"}
    assert positions(movie) == {"lon": "lon", "lat": "lat"}
    assert positions({"lat": [1], "elevation": [2]}) == {}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda n: n.drop_vars(["lon", "lat"]), "station 007 has no position"),
        (lambda n: n.assign_coords(lon=n.lon.where(n.lon < -119)), "station Ré has no position"),
        (lambda n: n.rename(lon="lat", lat="lon"), "station 007 .* -121.5.*swapped"),
        (lambda n: n[:, [0, 1, 1]], "two stations are labelled 12"),
        (lambda n: n[[0, 1, 1]], "2025-01-13 15:00:00 twice"),
        (lambda n: n.fillna(np.inf), "station 007 has an infinite value"),
        (lambda n: n * 1j, "real numbers"),
        (lambda n: n[:, :0], "no stations"),
        (lambda n: n[:, [0] * (MOST_STATIONS + 1)], "2,501 stations"),
    ],
)
def test_an_impossible_network_is_refused(net, spoil, message):
    with pytest.raises(Spde2Error, match=message):
        canonical(spoil(net))


def cf_dataset(net, layout):
    """As in the examples of the conventions, but with no `coordinates` and with room to spare."""
    labels = np.char.encode([*net.station.values, ""])
    known = {
        name: ("station", [*net[own].values, np.nan])
        for name, own in (("longitude", "lon"), ("latitude", "lat"), ("alt", "elevation"))
    }
    dataset = xr.Dataset(known, attrs={"featureType": "timeSeries"})
    dataset["name"] = ("station", labels, {"cf_role": "timeseries_id"})
    values = np.pad(net.values, ((0, 0), (0, 1)), constant_values=np.nan)
    hours = (net.time.values - np.datetime64("2025-01-13T14")) / np.timedelta64(1, "h")
    if layout == "orthogonal":
        return dataset.assign(pm=(("time", "station"), values), time=("time", hours, HOURS))
    if layout == "transposed":
        return dataset.assign(pm=(("station", "obs"), values.T), time=("obs", hours, HOURS))
    if layout == "incomplete":
        order = np.argsort(np.isnan(values), axis=0, kind="stable")
        packed, dims = np.take_along_axis(values, order, 0).T, ("station", "obs")
        return dataset.assign(pm=(dims, packed), time=(dims, hours[order].T + 0 * packed, HOURS))
    if layout == "contiguous":
        where, when = np.nonzero(~np.isnan(values.T))
        counts = np.bincount(where, minlength=5)
        dataset["row_size"] = ("station", counts, {"sample_dimension": "obs"})
    else:
        when, where = np.nonzero(~np.isnan(values))
        dataset["index"] = ("obs", where, {"instance_dimension": "station"})
    return dataset.assign(pm=("obs", values[when, where]), time=("obs", hours[when], HOURS))


@pytest.mark.parametrize(
    "layout", ["orthogonal", "transposed", "incomplete", "contiguous", "indexed"]
)
def test_every_cf_layout_reads_alike_from_files_that_follow_one_another(net, tmp_path, layout):
    for name, part in (("a.nc", net[2:]), ("b.nc", net[:2])):
        dataset = cf_dataset(part, layout)
        dataset.assign(rh=dataset.pm * 2).to_netcdf(tmp_path / name, format="NETCDF3_CLASSIC")
    opened = open_cube(tmp_path, covariates=["rh"])
    xr.testing.assert_equal(opened, net.assign_coords(rh=net * 2))
    with pytest.raises(Spde2Error, match=r"\(pm, rh\): choose one"):
        open_cube(tmp_path)


def test_a_network_comes_back_from_netcdf_and_zarr_as_it_was(net, tmp_path):
    net = canonical(net.assign_coords(sun=("time", np.arange(5.0)), kind=("station", list("uurr"))))
    net.to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_equal(open_cube(tmp_path / "a.nc"), net)
    net.drop_vars("kind").assign_coords(station=[3, 1, 4, 5]).to_zarr(
        tmp_path / "a.zarr", consolidated=False
    )
    opened = open_cube(tmp_path / "a.zarr")
    np.testing.assert_array_equal(opened, net)
    assert opened.station.values.tolist() == [3, 1, 4, 5]


def test_a_file_for_each_station_or_each_time_reads(net, tmp_path):
    for dim, size in net.sizes.items():
        (tmp_path / dim).mkdir()
        for index in range(size):
            canonical(net).isel({dim: index}).to_netcdf(tmp_path / dim / f"{index}.nc")
        xr.testing.assert_equal(open_cube(tmp_path / dim), net)
    xr.testing.assert_equal(open_frames(tmp_path / "time/3.nc"), net[3:4])


def test_unused_times_may_be_stored_as_xarray_stores_them(net, tmp_path):
    xr.decode_cf(cf_dataset(net, "incomplete")).drop_encoding().to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_equal(open_cube(tmp_path / "a.nc"), net)


def test_one_stations_profile_stays_a_line_of_pixels(tmp_path):
    profile = line("depth", depth=EVEN).assign_coords(name=((), "M1", {"cf_role": "timeseries_id"}))
    profile.to_netcdf(tmp_path / "a.nc")
    assert open_cube(tmp_path / "a.nc").depth.values.tolist() == EVEN


def test_a_models_calendar_is_kept(net, tmp_path):
    net = net.assign_coords(time=xr.date_range("2025-02-27", periods=5, calendar="360_day"))
    canonical(net[::-1]).to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_equal(open_cube(tmp_path / "a.nc"), net)


@pytest.mark.parametrize(
    ("layout", "spoil", "message"),
    [
        ("contiguous", lambda d: d.assign(row_size=d.row_size.copy(data=[9] * 5)), "do not fit"),
        ("indexed", lambda d: d.assign(index=d["index"].copy(data=d["index"] + 2)), "from 0"),
        ("indexed", lambda d: d.assign(time=d.time.copy(data=d.time // 2)), "12 has two values"),
        ("orthogonal", lambda d: d.drop_vars("latitude"), "007 has no position.*--stations"),
        ("orthogonal", lambda d: d.assign(pm=d.pm.expand_dims(z=2)), "axis z besides"),
    ],
)
def test_a_faulty_cf_file_is_refused(net, tmp_path, layout, spoil, message):
    spoil(cf_dataset(net, layout)).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(Spde2Error, match=message):
        open_cube(tmp_path / "a.nc")


@pytest.mark.parametrize("name", ["campfire_pm25", "germany_pm10_2005", "irish_wind"])
def test_real_networks_open_as_xarray_sees_them(shared_file, name):
    path = shared_file(f"stations/{name}.nc")
    opened, stored = open_cube(path), xr.load_dataarray(path)
    xr.testing.assert_equal(opened, stored.T.astype(float))
    assert opened.units == stored.units


SPELLINGS = {
    "clean": plain,
    "absent and shuffled rows": lambda t: plain(
        t.dropna(subset="pm").sample(frac=1, random_state=0)
    ),
    "repeated rows": lambda t: plain(pd.concat([t, t[5:9]])),
    "other names": lambda t: plain(
        t, header=["Date", "Site ID", "LONGITUDE", "Latitude (°N)", "alt [m]", "pm (µg/m³)"]
    ),
    "row numbers": lambda t: t.to_csv(index_label="id"),
    "utf-16 with tabs": lambda t: plain(t, sep="\t").encode("utf-16"),
    "german": lambda t: plain(t, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M").encode(
        "cp1252"
    ),
    "padded": lambda t: "Smoke\n\n" + plain(t).replace(",", " , ").replace("\n", ",\n\n"),
    "units row": lambda t: plain(t).replace("\n", "\nUTC,,deg,deg,m,1\n", 1),
    "fills": lambda t: plain(t, na_rep="-999"),
    "time zone": lambda t: plain(
        t.assign(time=t.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    ),
    "date and hour": lambda t: plain(
        t.assign(date=t.time.dt.date, hour=t.time.dt.hour).iloc[:, 1:]
    ),
    "date and clock": lambda t: plain(t.assign(date=t.time.dt.date, time=t.time.dt.time)),
    "position once": lambda t: plain(t.assign(lon=t.lon[:4], lat=t.lat[:4])),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_long_table_reads_the_same_however_it_is_spelt(net, long, read, spelling):
    xr.testing.assert_equal(read(SPELLINGS[spelling](long)), net)


def test_other_columns_become_coordinates(net, long, read):
    words = dict.fromkeys(["county", "state", "agency", "method", "kind"], "some words")
    table = plain(long.assign(T=long.pm * 2, roads=long.lat * 2, **words))
    opened = read(table, variable="PM")
    np.testing.assert_array_equal(opened.coords["T"], net * 2)
    np.testing.assert_array_equal(opened.roads, net.lat * 2)
    assert opened.county.values.tolist() == ["some words"] * 4
    with pytest.raises(Spde2Error, match=r"\(pm, T\): choose one"):
        read(table)


def test_stations_without_labels_are_told_apart_by_position(net, long, read):
    opened = read(plain(long[long.station != "B2"].drop(columns="station")))
    np.testing.assert_array_equal(opened.sortby("lon"), net[:, [0, 1, 3]])
    assert "-121.5, 38.5" in opened.station


def test_a_distance_is_a_position_with_its_unit(read):
    opened = read(
        "t,distance (km),u\n" + "".join(f"{t},{x},{t * x}\n" for t in (1, 2, 4) for x in UNEVEN)
    )
    np.testing.assert_allclose(opened, np.outer([1, 2, 4], UNEVEN))
    assert opened.x.values.tolist() == UNEVEN and opened.x.units == "km"


def test_labels_make_a_sparse_lattice_stations_and_leave_a_full_one_a_grid(movie, read):
    table = movie.to_dataframe().reset_index()
    table["site"] = [f"s{row % 24}" for row in table.index]
    xr.testing.assert_equal(read(plain(table)), movie)
    sparse = table[table.index % 24 % 5 > 0]
    assert read(plain(sparse)).sizes == {"time": 5, "station": 19}
    assert read(plain(sparse.assign(site="coast"))).shape == movie.shape
    assert read(plain(sparse.rename(columns={"site": "cell_id"}))).shape == movie.shape


TABLES = {
    "long": lambda n: plain(n.to_dataframe().reset_index()[["station", "time", "pm"]]),
    "wide": lambda n: n.to_pandas().to_csv(),
    "wide, zeros lost": lambda n: n.to_pandas().rename(columns={"007": "7"}).iloc[:, ::-1].to_csv(),
    "wide, german": lambda n: (
        "Feinstaub;;;;\n"
        + n.to_pandas().to_csv(sep=";", decimal=",", index_label="Datum", na_rep="-9999")
    ),
}


@pytest.mark.parametrize("form", TABLES)
def test_a_table_gives_the_positions_and_stations_with_no_values(net, read, form):
    net[:, 2] = net[0] = np.nan
    listed = plain(sites(net).assign(town="A town", kind="urban"))
    opened = read(TABLES[form](net[:, [0, 1, 3]]), listed)
    xr.testing.assert_equal(opened.drop_vars(["town", "kind"]), net)


def test_a_wide_tables_other_column_is_a_covariate_or_a_station_without_a_position(net, read):
    wide, listed = net.to_pandas().assign(NO=range(5)).to_csv(), plain(sites(net))
    assert read(wide, listed, covariates=["NO"]).NO.values.tolist() == [0, 1, 2, 3, 4]
    with pytest.raises(Spde2Error, match=r"station NO .* no position in .*sites"):
        read(wide, listed)


def test_the_table_of_positions_may_lie_among_the_values(net, tmp_path):
    sites(net).rename(columns={"station": "code"}).to_csv(tmp_path / "sites.csv", index=False)
    for start in (0, 3):
        net[start : start + 3].to_pandas().to_csv(tmp_path / f"{start}.csv")
    xr.testing.assert_equal(open_cube(tmp_path, stations=tmp_path / "sites.csv"), net)


def test_a_box_a_time_range_and_missing_values_apply(net, long, read):
    options = {"box": (-121, 36, -118, 40), "time_range": ("2025-01-13 15:00", None)}
    opened = read(plain(long), missing=net.values[2, 1], **options)
    net[2, 1] = np.nan
    xr.testing.assert_equal(opened, net[1:, 1:])


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda t: t.assign(lat=t.lat.where(t.station != "B2")), {}, "station B2 has no position"),
        (lambda t: t.assign(lat=t.lat.where(t.index != 9, 30)), {}, "12 has two positions"),
        (lambda t: pd.concat([t, t[5:6].assign(pm=1)]), {}, "12 has two values at .* 15:00"),
        (lambda t: t.assign(station=t.station.where(t.index != 3)), {}, "line 5: no station"),
        (lambda t: t[["time", "station", "pm"]], {}, "007 has no position.*--stations"),
        (lambda t: t, {"stations": "id,x,y\n007,1,2\n12,3,4\n"}, "B2 .* no position in .*sites"),
        (lambda t: t, {"stations": "id,x\n12,1\n12,3\n"}, "12 has two positions"),
        (lambda t: t, {"stations": "id,height\n12,1\n"}, "no table of positions"),
        (lambda t: t, {"shape": (2, 2)}, "leave out --shape"),
        (lambda t: t, {"box": (0, 0, 1, 1)}, "no station.*lon -121.5 to -118.1"),
        (lambda t: t, {"covariates": ["rh"]}, "no covariate rh"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_station(long, read, spoil, options, message):
    with pytest.raises(Spde2Error, match=message) as refusal:
        read(plain(spoil(long)), **options)
    assert "\n" not in str(refusal.value)


def test_stations_that_never_report_together_are_refused(read):
    rows = (f"{second},s{second % 200},{(second % 200) ** 2},1\n" for second in range(6000))
    with pytest.raises(Spde2Error, match="round the times"):
        read("seconds,station,x,u\n" + "".join(rows))
