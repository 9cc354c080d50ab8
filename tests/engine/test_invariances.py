"""Seeded property tests: what must not matter does not, for every model, with and without gaps."""

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import given as for_all
from hypothesis import strategies as st

import spde2
from dense import given, noise_cube
from plumes import clouds
from spde2.models.parameters import Scales, from_cells, to_cells
from spde2.models.registry import MODELS
from windows import Waves

TRANSPORT = {"damping": 0.1, "viscosity": 0.3, "mixing": 0.01, "jitter_variance": 1.0,
             "jitter_shape": 2.0, "flow_length": 3.0, "flow_memory": 4.0, "decay": 0.01,
             "diffusion": 0.01, "forcing_variance": 0.2, "forcing_shape": 5.0,
             "obs_variance": 0.2, "smoothness": 1.0, "mean": 3.0}  # fmt: skip
quick = settings(
    max_examples=25, deadline=None, derandomize=True, database=None, phases=[Phase.generate]
)


@st.composite
def scenes(draw, periodic=None):
    shape = (7, draw(st.integers(5, 10)), draw(st.integers(5, 10)))
    seed, cover = draw(st.integers(0, 99)), draw(st.sampled_from([0, 0.3]))
    cube = noise_cube(shape, seed).where(~clouds(shape, cover, 1, seed=seed))
    model = draw(st.sampled_from(["second_order", "conventional", "first_order", "transport"]))
    options = {
        "periodic": draw(st.booleans()) if periodic is None else periodic,
        "noise": draw(st.sampled_from(["uniform", "adaptive"])),
    }
    if model == "transport":
        return cube, spde2.fit(cube, model, fixed=TRANSPORT, **options)
    return cube, given(cube, model, **options)


def results(fit, cube):
    return fit.filter(cube), fit.smooth(cube), fit.forecast(cube, 2)


def assert_same(ours, theirs, undo=lambda result: result):
    for one, other in zip(ours, theirs, strict=True):
        other = undo(other)
        for name in one:
            np.testing.assert_allclose(other[name], one[name], rtol=1e-6, atol=1e-6, err_msg=name)


@pytest.mark.slow
@quick
@for_all(scenes(periodic=True), st.integers(1, 4), st.integers(1, 4))
def test_shifting_a_periodic_field_shifts_the_results(scene, down, across):
    cube, fit = scene
    shifted = results(fit, cube.roll(y=down, x=across))
    assert_same(results(fit, cube), shifted, lambda result: result.roll(y=-down, x=-across))


@pytest.mark.slow
@quick
@for_all(scenes(), st.sampled_from(["x", "y"]))
def test_storing_an_axis_backwards_changes_nothing(scene, dim):
    cube, fit = scene
    back = {dim: slice(None, None, -1)}
    assert_same(results(fit, cube), results(fit, cube.isel(back)), lambda result: result.isel(back))


@pytest.mark.slow
@quick
@for_all(scenes(), st.permutations(["time", "y", "x"]))
def test_the_order_of_axes_changes_nothing(scene, order):
    cube, fit = scene
    turned = results(fit, cube.transpose(*order))
    assert all(result.field.dims == tuple(order) for result in turned)
    assert_same(results(fit, cube), turned, lambda result: result.transpose(*cube.dims))
    swapped = {
        name: np.flip(value).tolist() if np.ndim(value) else value
        for name, value in fit.params.items()
    }
    mirror = spde2.fit(
        cube.transpose("time", "x", "y"), fit.model, fixed=swapped, **fit.info["options"]
    )
    assert_same(results(fit, cube), results(mirror, cube))


@pytest.mark.slow
@quick
@for_all(scenes(), st.sampled_from([1e-4, 1e3]), st.sampled_from([0.01, 60.0]))
def test_units_and_offset_change_nothing(scene, gain, step):
    cube, fit = scene
    other = (cube * gain + 7).assign_coords(time=cube.time * step, y=cube.y * 30, x=cube.x * 30)
    parameters = fit.fitted.model.parameters
    plain = to_cells(parameters, fit.params, Scales((1.0, 1.0), 1.0))
    fixed = from_cells(parameters, plain, Scales((30.0, 30.0), step, gain)) | {"mean": 3 * gain + 7}

    def undo(result):
        for name in result:
            per_time = step if name.startswith(("rate", "growth", "velocity")) else 1
            size = 30 if name.startswith("velocity") else gain
            result[name] = (result[name] - 7 * (name == "field")) * per_time / size
        return result

    scaled = spde2.fit(other, fit.model, fixed=fixed, **fit.info["options"])
    assert_same(results(fit, cube), results(scaled, other), undo)


@pytest.mark.slow
@quick
@for_all(scenes(), st.integers(1, 6))
def test_the_filter_never_uses_a_later_frame(scene, count):
    cube, fit = scene
    assert fit.filter(cube[:count]).equals(fit.filter(cube).isel(time=slice(count)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "cover"), [((40, 96, 96), 0), ((3, 400, 400), 0), ((3, 400, 400), 0.2)]
)
def test_results_do_not_depend_on_the_number_of_threads(shape, cover, monkeypatch):
    cube = noise_cube(shape).where(~clouds(shape, cover))
    found = []
    for count in "13":
        monkeypatch.setenv("SPDE2_THREADS", count)
        fit = spde2.fit(cube, max_iterations=2) if shape[0] > 3 else given(cube)
        found.append((fit.params, fit.loglik(cube), fit.filter(cube)))
    assert found[0][:2] == found[1][:2] and found[0][2].equals(found[1][2])


BACKWARDS = {"x": slice(None, None, -1)}
# How a cube is changed; and how a field, and then any other variable, is changed back.
CHANGES = {
    "scaling": (lambda c: 1e3 * c, lambda v: v / 1e3, lambda v: v / 1e3),
    "offset": (lambda c: c + 50, lambda v: v - 50, lambda v: v),
    "flip": (lambda c: c.isel(BACKWARDS), *[lambda v: v.isel(BACKWARDS)] * 2),
    "transposition": (
        lambda c: c.transpose("time", "x", "y"),
        *[lambda v: v.transpose("time", "y", "x")] * 2,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("seed, cover", [(0, 0), (1, 0.2)])
@pytest.mark.parametrize("model", MODELS)
def test_fitting_anew_gives_the_same_answer_under_scaling_offset_flips_and_transposition(
    model, seed, cover
):
    """Each gets a field that it suits: a wrong model's likelihood has ridges and many optima."""
    cube = Waves(speed=0.4, damping=0.3, side=48).movie((20, 12, 14), seed).observed
    if model in ("first_order", "conventional"):
        like = noise_cube((20, 24, 24))
        cube = given(like, model).simulate(like, seed).observed[:, :12, :14]
    cube = cube.where(~clouds(cube.shape, cover, seed=seed))
    plain = results(spde2.fit(cube, model, periodic=False), cube)
    for label, (change, field_back, back) in CHANGES.items():
        changed = results(spde2.fit(change(cube), model, periodic=False), change(cube))
        for ours, theirs in zip(plain, changed, strict=True):
            for name in {"field", "rate"} & set(ours):
                other, sd = (
                    (field_back if name == "field" else back)(theirs[name]),
                    ours[f"{name}_sd"],
                )
                # Only rounding differs, but a search may stop anywhere within 0.01 of the best
                # log-likelihood. That is √(2 × 0.01) = 0.14 standard errors from the optimum.
                assert float((((other - ours[name]) / sd) ** 2).mean()) ** 0.5 < 0.14, (label, name)
                # The smoother's spreads come from a few draws, and are right to 10%.
                assert float(abs(np.log(back(theirs[f"{name}_sd"]) / sd)).mean()) < 0.1, (
                    label,
                    name,
                )
