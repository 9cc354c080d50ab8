"""What a user does with a fit to stations. The network is synthetic."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import networks
import spde2
from spde2.stations import tiles
from synthetic_plume import plume

STATES = {"field", "rate", "field_sd", "rate_sd", "obs_low", "obs_high"}
GRID = xr.Dataset(coords={"y": np.linspace(3, 27, 4), "x": np.linspace(3, 27, 5)})


def assert_close(a, b, names=STATES):
    for name in names:
        np.testing.assert_allclose(a[name], b[name], rtol=0, atol=1e-9, err_msg=name)


def test_a_grid_and_tables_of_the_same_places_give_the_same_answers(fit, weather):
    on_grid = fit.smooth(weather, at=GRID)
    assert set(on_grid) == STATES and on_grid.field.dims == ("time", "y", "x")
    assert on_grid.attrs["synthetic"] == "true"
    y, x = GRID.y.values[[1, 2]], GRID.x.values[[4, 0]]
    expected = on_grid.sel(y=xr.DataArray(y, dims="place"), x=xr.DataArray(x, dims="place"))
    table = pd.DataFrame({"Easting": x, "Northing": y}, index=["mill", "school"])
    for at in ({"x": x, "y": y}, [{"x": a, "y": b} for a, b in zip(x, y, strict=True)], table):
        assert_close(fit.smooth(weather, at=at), expected)
    assert fit.smooth(weather, at=table).place.values.tolist() == ["mill", "school"]
    turned = fit.smooth(weather, at=on_grid.field.transpose("x", "time", "y"))
    assert turned.field.dims == ("time", "x", "y")
    assert_close(turned.transpose("time", "y", "x"), on_grid)


def test_a_mask_on_the_grid_leaves_out_its_places(fit, weather):
    masked = fit.forecast(weather, 2, at=GRID.assign_coords(mask=GRID.x > GRID.y))
    assert_close(masked, fit.forecast(weather, 2, at=GRID).where(GRID.x > GRID.y), ["field"])


@pytest.mark.parametrize("verb", ["filter", "smooth"])
def test_a_station_with_no_values_is_predicted_like_any_other_place(fit, weather, verb):
    spot = {"x": [14.0], "y": [9.0]}
    empty = networks.network(np.full((60, 1), np.nan), np.array([[9.0, 14.0]]))
    more = xr.concat([weather, empty.assign_coords(station=["new"])], "station")
    place = getattr(fit, verb)(weather, at=spot).isel(place=0)
    assert_close(getattr(fit, verb)(more).sel(station="new"), place)
    assert_close(
        fit.follow(more[:50]).update(more[50:]).sel(station="new").isel(time=-1),
        place.isel(time=-1),
    )


def test_far_from_every_station_the_field_is_its_mean_and_as_uncertain_as_ever(fit, weather):
    """The lattice's torus would bring the stations round again."""
    lattice = fit.fitted.network.lattice
    period = lattice.periods[1] * fit.fitted.network.plane.cell
    far = fit.smooth(weather, at={"x": [15, 15 + 40 * period], "y": [15, 15]})
    assert abs(far.field[:, 1] - fit.params["mean"]).max() < 0.05 * weather.std()
    assert far.field_sd[:, 1].min() > 0.7 * weather.std() > far.field_sd[:, 0].max()


@pytest.mark.parametrize("at", [None, GRID])
def test_following_in_pieces_equals_the_whole_record(fit, weather, at):
    record = weather.copy()
    record[:30, 0] = record[41:, 5] = np.nan
    live = fit.follow(record[:20], at=at)
    with pytest.raises(spde2.Spde2Error, match="only later times"):
        live.update(record[19:22])
    last = record[41:].drop_sel(station="s5").isel(station=slice(None, None, -1))
    pieces = [live.update(record[20:40]), live.update(record[40]), live.update(last)]
    whole = fit.filter(record, at=at).isel(time=slice(20, None))
    assert_close(xr.concat(pieces, "time"), whole, whole.data_vars)
    assert_close(live.forecast(3), fit.forecast(record, 3, at=at), ["field", "obs_sd", "lead"])
    assert live.sample(3, 4).equals(fit.sample(record, 3, 4, at=at))


def test_results_keep_the_users_own_axes(fit, weather):
    theirs = weather.rename(station="site", time="date").T
    found = fit.smooth(theirs)
    assert found.field.dims == ("site", "date") and (theirs - found.field).dims == theirs.dims
    np.testing.assert_array_equal(found.field.T, fit.smooth(weather).field)
    assert fit.draw(theirs, 2).field.dims == ("member", "site", "date")


def test_a_saved_fit_and_saved_states_come_back_whole(fit, weather, tmp_path):
    fit.save(tmp_path / "params.json")
    again = spde2.load(tmp_path / "params.json")
    assert (again.params, again.stderr, repr(again)) == (fit.params, fit.stderr, repr(fit))
    assert again.to_dict() == fit.to_dict()
    weather.to_netcdf(tmp_path / "stations.nc")
    for at in (None, GRID):
        with again.smooth(tmp_path / "stations.nc", tmp_path / "states.nc", at=at) as stored:
            assert_close(stored, fit.smooth(weather, at=at))
    damaged = fit.to_dict()
    damaged["network"]["traits"]["gain"].pop()
    (tmp_path / "params.json").write_text(json.dumps(damaged))
    with pytest.raises(spde2.Spde2Error, match="damaged"):
        spde2.load(tmp_path / "params.json")


def test_simulated_readings_have_the_gaps_and_the_models_own_surprise(fit, weather):
    like = networks.weather(frames=400)
    made = fit.simulate(like, seed=1)
    assert made.attrs["synthetic"] == "true" and made.observed.isnull().equals(like.isnull())
    states = fit.smooth(made.observed)
    # Some thousands of values, correlated over a few frames.
    for name in ("field", "rate"):
        assert float(((states[name] - made[name]) / states[f"{name}_sd"]).std()) == pytest.approx(
            1, abs=0.08
        )


def test_verify_scores_the_filters_own_forecasts_and_unseen_stations(weather):
    seen, unseen = weather[:, :9], weather[:, 9:]
    fit = spde2.fit(seen[:40], "first_order")
    table = spde2.verify({"ours": fit}, seen, leads=[1], members=50).set_index("model")
    errors = fit.filter(seen).innovation[40:]
    assert table.rmse["ours"] == pytest.approx(float(np.sqrt((errors**2).mean())), rel=1e-9)
    assert table.pixels["ours"] == errors.count() and 0.75 < table.coverage["ours"] <= 1
    # Two estimates of one integral, the second from 50 members for each of some 160 values.
    assert table.ensemble_crps["ours"] == pytest.approx(table.crps["ours"], rel=0.06)
    far = spde2.verify({"ours": fit}, seen, leads=[20], at=unseen).set_index("model")
    errors = fit.forecast(seen[:40], 20, at=unseen).field[-1] - unseen[-1]
    assert far.rmse["ours"] == pytest.approx(float(np.sqrt((errors**2).mean())), rel=1e-9)


def test_tiles_give_nearly_the_whole_networks_answer(fit, monkeypatch):
    many = networks.weather(48, 12, seed=3)
    whole = [fit.smooth(many), fit.filter(many, at=GRID)]
    for name, count in (("WHOLE", 20), ("_CORE", 12), ("_WITH_HALO", 32)):
        monkeypatch.setattr(tiles, name, count)
    for exact, cut in zip(whole, [fit.smooth(many), fit.filter(many, at=GRID)], strict=True):
        # Less data cannot narrow a spread, and the means differ by what it loses.
        lost = cut.field_sd**2 - exact.field_sd**2
        assert lost.min() > -1e-9 and 0 < lost.mean() < 0.2 * (exact.field_sd**2).mean()
        assert ((cut.field - exact.field) ** 2).mean() < 0.2 * (exact.field_sd**2).mean()
    drawn = fit.draw(many, 200).field
    assert abs(drawn.std("member") / fit.smooth(many).field_sd - 1).mean() < 0.1  # 0.04 by chance


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (
            {"model": "transport"},
            "transport is not offered for stations: choose from second_order, first_order",
        ),
        ({"model": "conventional"}, "conventional is not offered"),
        ({"sources": True}, "sources=True is not offered"),
        ({"noise": "adaptive"}, "noise='adaptive' is not offered"),
        ({"periodic": True}, "periodic=True is not offered"),
        ({"optimizer": "adam"}, "optimizer='adam' is not offered"),
        ({"mask": "seen"}, "mask is not offered"),
        ({"scale": "cube"}, "choose from 'linear', 'sqrt', 'log'"),
        ({"fixed": {"damping": 0}}, "damping is 0"),
        ({"covariates": ["rain"]}, "rain is not a coordinate"),
    ],
)
def test_an_option_that_is_not_offered_is_refused(weather, options, said):
    with pytest.raises(spde2.Spde2Error, match=said):
        spde2.fit(weather, **options)


def test_what_cannot_be_answered_is_refused_in_one_line(fit, weather):
    cube = plume(12, (6, 7))
    wide = xr.Dataset(coords={"y": np.arange(600.0), "x": np.arange(600.0)})
    for call, said in (
        (lambda: fit.detect(weather, 30), "detect is not offered"),
        (lambda: fit.sources(weather), "sources is not offered"),
        (lambda: fit.flux(weather, {}, {}), "flux is not offered"),
        (lambda: fit.dispersion([1]), "dispersion is not offered"),
        (lambda: fit.smooth(weather, method="streaming"), "not offered"),
        (lambda: fit.smooth(cube), "any grid as at="),
        (lambda: fit.smooth(weather, at={"lon": [1], "lat": [2]}), "placed by x and y"),
        (lambda: fit.smooth(weather, at={"x": [1, 2], "y": [2, 3, 4]}), "columns of one length"),
        (lambda: fit.smooth(weather, at={"x": ["a"], "y": [2]}), "not numbers"),
        (lambda: fit.smooth(weather, at=wide), "360,000 places"),
        (lambda: fit.draw(weather[:2], 1, at=wide.isel(x=slice(30))), "over the limit of 12,500"),
        (lambda: fit.forecast(weather, 0), "steps is 0"),
        (lambda: fit.follow(weather[:9, 1:]).update(weather[9:]), "station s0 was not among"),
        (lambda: spde2.fit(weather[:, :2]), "needs 3 places"),
        (lambda: spde2.fit(weather[:5]), "8 times"),
        (lambda: spde2.fit(weather * 0), "ever changes"),
        (lambda: spde2.fit(weather - 10, scale="log"), "zero or less"),
        (lambda: spde2.fit(cube, scale="log"), "only for stations"),
        (lambda: spde2.fit(networks.network(np.ones((9, 2501)), np.ones((2501, 2)))), "2,500"),
    ):
        with pytest.raises(spde2.Spde2Error, match=said) as refusal:
            call()
        assert "\n" not in str(refusal.value)
