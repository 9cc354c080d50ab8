"""Each product's quality flags are read as its own attributes define them."""

import netCDF4
import numpy as np
import pytest

from abi_products import CMIP, write_product
from spde2.data import goes
from spde2.data.goes.quality import AEROSOL_MEANINGS, Grade
from spde2.data.inputs import open_frames

HIGH, MEDIUM, LOW, NEVER = Grade

# Cloud optical depth. Bit 0 is day or night, and bits 1 to 4 hold one of nine verdicts.
COD_BY_VERDICT = {
    "flag_masks": [1, 1, *[30] * 9],
    "flag_values": [0, 1, *range(0, 18, 2)],
    "flag_meanings": "day_algorithm_pixel_qf night_algorithm_pixel_qf good_quality_qf "
    "degraded_quality_due_to_snow_or_sea_ice_qf degraded_quality_due_to_twilight_qf "
    "invalid_due_to_clear_conditions_qf invalid_due_LZA_threshold_exceeded_qf "
    "degraded_due_to_LZA_threshold_exceeded_qf invalid_due_to_not_geolocated_qf "
    "invalid_due_to_missing_or_bad_input_data_qf degraded_due_to_nonconvergence_qf",
}
# Its later version, in which no pixel has the code 0.
COD_BY_BIT = {
    "flag_masks": [1, 1, 2, 2, 4, 4],
    "flag_values": [0, 1, 0, 2, 0, 4],
    "flag_meanings": "day_algorithm_pixel_qf not_day_algorithm_pixel_qf night_algorithm_pixel_qf "
    "not_night_algorithm_pixel_qf good_quality_qf degraded_quality_qf",
}
ADP_UNTIL_2024 = {
    "flag_masks": [1, 1, 2, 2, 12, 12, 12, 48, 48, 48, 64, 64, 128, 128],
    "flag_values": [0, 1, 0, 2, 0, 4, 12, 0, 16, 48, 0, 64, 0, 128],
    "flag_meanings": "good_smoke_detection_retrieval_qf "
    "invalid_smoke_detection_due_to_snow_ice_clouds_or_degraded_source_data_qf "
    "good_dust_detection_retrieval_qf "
    "invalid_dust_detection_due_to_snow_ice_clouds_or_bad_source_data_qf "
    "low_confidence_smoke_detection_qf medium_confidence_smoke_detection_qf "
    "high_confidence_smoke_detection_qf low_confidence_dust_detection_qf "
    "medium_confidence_dust_detection_qf high_confidence_dust_detection_qf out_of_sun_glint_qf "
    "within_sun_glint_qf within_valid_solar_and_satellite_zenith_angle_range_qf "
    "outside_valid_solar_and_satellite_zenith_angle_range_qf",
}
# The same bits now count the other way.
ADP_SINCE_2024 = {
    "flag_masks": [12] * 4 + [48] * 4,
    "flag_values": [0, 4, 8, 12, 0, 16, 32, 48],
    "flag_meanings": " ".join(
        f"{verdict}_{kind}_detection_qf"
        for kind in ("smoke", "dust")
        for verdict in ("high_confidence", "medium_confidence", "low_confidence", "bad_missing")
    ),
}


def enumerated(meanings):
    return {"flag_values": range(len(meanings.split())), "flag_meanings": meanings}


SST = enumerated(
    "good_quality_qf degraded_quality_qf severely_degraded_quality_qf invalid_due_to_unprocessed_qf"
)
FIRE = enumerated(
    "good_quality_fire_pixel_qf good_quality_fire_free_land_pixel_qf "
    "invalid_due_to_opaque_cloud_pixel_qf"
)
MASKS_ONLY = {"flag_masks": [1, 2, 4], "flag_meanings": "night degraded_due_to_bad_input invalid"}


def scan_of(folder, variable, attrs, codes):
    return write_product(folder, "ANYC", {variable: np.ones((2, len(codes)))}, [codes] * 2, attrs)


def grades(path):
    """Each pixel's grade, told by how many of the three qualities drop it."""
    scans = [goes.read_scan(path, quality=quality) for quality in ("high", "medium", "low")]
    return sum(np.isnan(scan.values[0, 0]) for scan in scans).tolist()


@pytest.mark.parametrize(
    ("variable", "attrs", "expected"),
    [
        ("AOD", enumerated(AEROSOL_MEANINGS), {0: HIGH, 1: MEDIUM, 2: LOW, 3: NEVER, 9: NEVER}),
        ("AOD", enumerated("good_retrieval_qf bad_retrieval_qf"), {0: HIGH, 1: NEVER}),
        ("AOD", {}, {0: HIGH, 1: MEDIUM, 2: LOW, 3: NEVER}),
        ("CMI", CMIP, {0: HIGH, 1: MEDIUM, 2: NEVER, 3: NEVER, 4: NEVER}),
        ("COD", COD_BY_VERDICT, {0: HIGH, 1: HIGH, 2: MEDIUM, 7: NEVER, 8: NEVER, 17: MEDIUM}),
        ("COD", COD_BY_BIT, {1: HIGH, 2: HIGH, 6: MEDIUM, 38: MEDIUM}),
        ("Smoke", ADP_UNTIL_2024, {12: HIGH, 14: HIGH, 4: MEDIUM, 0: LOW, 1: NEVER, 140: LOW}),
        ("Dust", ADP_UNTIL_2024, {48: HIGH, 49: HIGH, 12: LOW, 2: NEVER, 112: LOW}),
        ("Aerosol", ADP_UNTIL_2024, {14: HIGH, 16: MEDIUM, 1: LOW, 3: NEVER}),
        ("Smoke", ADP_SINCE_2024, {0: HIGH, 48: HIGH, 4: MEDIUM, 8: LOW, 12: NEVER}),
        ("SST", SST, {0: HIGH, 1: MEDIUM, 2: LOW, 3: NEVER}),
        ("Power", FIRE, {0: HIGH, 1: HIGH, 2: NEVER}),
        ("Any", MASKS_ONLY, {0: HIGH, 1: HIGH, 3: MEDIUM, 6: NEVER}),
        ("Any", enumerated("bad_quality_qf good_quality_qf"), {0: NEVER, 1: HIGH}),
    ],
)
def test_pixels_get_the_grade_that_their_flags_state(tmp_path, caplog, variable, attrs, expected):
    path = scan_of(tmp_path, variable, attrs, [*expected, 255])
    assert grades(path) == [*expected.values(), NEVER]
    assert not caplog.records


@pytest.mark.parametrize(
    ("attrs", "is_ranking"), [(SST, True), (CMIP, False), (ADP_UNTIL_2024, False)]
)
def test_only_a_ranking_of_retrievals_gives_their_noise(tmp_path, attrs, is_ranking):
    path = scan_of(tmp_path, "Smoke", attrs, [0, 1, 2])
    for cube in (goes.read_scan(path), open_frames(path)):
        assert ("relative_noise" in cube.coords) == is_ranking


@pytest.mark.parametrize(
    "attrs",
    [
        {},
        enumerated("land sea ice"),
        {"flag_meanings": "good bad"},
        {"flag_values": [0, 1, 2], "flag_meanings": "good bad"},
        {"flag_values": "zero one", "flag_meanings": "good bad"},
    ],
)
def test_flags_that_are_not_understood_give_one_warning_and_no_screening(tmp_path, caplog, attrs):
    assert grades(scan_of(tmp_path, "HT", attrs, [0, 1, 2])) == [HIGH] * 3
    (warning,) = caplog.messages
    assert "flags of HT are not understood" in warning


def test_one_unknown_meaning_is_named_and_kept_while_the_others_screen(tmp_path, caplog):
    attrs = enumerated("good_quality_qf bad_quality_qf opaque_retrieval_qf spare")
    assert grades(scan_of(tmp_path, "HT", attrs, [0, 1, 2])) == [HIGH, NEVER, HIGH]
    (warning,) = caplog.messages
    assert "opaque_retrieval_qf" in warning


def test_the_bit_field_of_a_genuine_file_keeps_the_share_that_it_calls_good(abi_path, caplog):
    with netCDF4.Dataset(abi_path) as file:
        good = file["DQF"].percent_good_retrieval_qf
    assert goes.read_scan(abi_path, quality="high").notnull().mean() == pytest.approx(good)
    assert not caplog.records
