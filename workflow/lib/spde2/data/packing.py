"""From stored numbers to physical values: CF packing, fill values and valid ranges."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from netCDF4 import default_fillvals
from numpy.typing import DTypeLike, NDArray

from spde2.errors import Spde2Error

_RANGE = "physical_range"


def unpacked_dtype(stored: DTypeLike, attrs: Mapping[Any, Any]) -> np.dtype:
    """Single precision where it loses nothing that the file holds, otherwise double."""
    stored = np.dtype(stored)
    if "add_offset" in attrs and np.asarray(attrs["add_offset"]).dtype != np.float32:
        return np.result_type(stored, np.float64)
    return np.result_type(stored, np.float32)


def unpack(raw: NDArray, attrs: Mapping[Any, Any], dtype: DTypeLike | None = None) -> NDArray:
    """Physical values, with NaN for whatever the attributes mark as missing or invalid.

    xarray ignores valid ranges, and netCDF4 reads no Zarr, so both are asked for raw numbers.
    """
    raw = np.asarray(raw)
    dtype = unpacked_dtype(raw.dtype, attrs) if dtype is None else dtype
    stored = raw.dtype.newbyteorder("=")
    raw = raw.astype(_intended(stored, attrs), copy=False)
    missing = np.zeros(raw.shape, bool)
    fills = [*_numbers(attrs, "_FillValue"), *_numbers(attrs, "missing_value")]
    if "_FillValue" not in attrs and stored.kind == "f" and stored.itemsize >= 4:
        fills.append(default_fillvals["f8"])  # what NetCDF leaves where nothing was written
    for fill in fills:
        if not np.isnan(fill):
            missing |= raw == _as_stored(fill, stored, raw.dtype)
            if stored.kind == "f":  # a double may have been single when the fill was written
                missing |= raw == _as_stored(fill, np.dtype("f4"), raw.dtype)

    values: NDArray = raw
    if "scale_factor" in attrs or "add_offset" in attrs:
        values = raw * _decimal(attrs, "scale_factor", 1) + _decimal(attrs, "add_offset", 0)
        for fill in fills:
            # CF wants fills in stored units; one that the stored type cannot hold is physical.
            if stored.kind in "iu" and np.isfinite(fill) and fill % 1:
                missing |= np.abs(values - fill) < abs(_decimal(attrs, "scale_factor", 1)) / 2
    limits = _numbers(attrs, "valid_range")
    lows, highs = (
        (limits[:1], limits[1:2])
        if len(limits) == 2
        else (_numbers(attrs, "valid_min"), _numbers(attrs, "valid_max"))
    )
    for bounds, beyond in ((lows, np.less), (highs, np.greater)):
        for bound in bounds:
            # CF wants limits in stored units; a float limit on packed integers is physical.
            if stored.kind in "iu" and np.asarray(bound).dtype.kind == "f":
                slack = abs(_decimal(attrs, "scale_factor", 1)) / 2
                missing |= beyond(values, bound + (slack if beyond is np.greater else -slack))
            else:
                missing |= beyond(raw, _as_stored(bound, stored, raw.dtype))
    values = np.array(values, dtype)
    values[missing] = np.nan
    return values


def valid_range(attrs: Mapping[Any, Any], encoding: Mapping[Any, Any]) -> tuple[float, float]:
    """The least and greatest valid value in physical units; infinite where none is stated.

    `encoding` has the packing, and the stored type as `dtype`.
    """
    if len(kept := _numbers(attrs, _RANGE)) == 2:
        return float(kept[0]), float(kept[1])
    stored = np.dtype(encoding.get("dtype", float))
    limits = _numbers(attrs, "valid_range")
    if len(limits) != 2:
        limits = [next(iter(_numbers(attrs, f"valid_{end}")), None) for end in ("min", "max")]
    scale, offset = _decimal(encoding, "scale_factor", 1), _decimal(encoding, "add_offset", 0)
    low, high = (
        float(far * np.sign(scale))
        if bound is None
        else float(bound)
        if stored.kind in "iu" and np.asarray(bound).dtype.kind == "f"
        else float(_as_stored(bound, stored, _intended(stored, encoding)) * scale + offset)
        for bound, far in zip(limits, (-np.inf, np.inf), strict=True)
    )
    return min(low, high), max(low, high)


def range_attributes(attrs: Mapping[Any, Any], stored: DTypeLike) -> dict[str, list[float]]:
    """A variable's valid range, for its unpacked values.

    Not under CF's name: a cube that was then rescaled and saved would lose values to it.
    """
    ends = valid_range(attrs, {**attrs, "dtype": stored})
    return {_RANGE: list(ends)} if np.isfinite(ends).any() else {}


def scale_and_offset(attrs: Mapping[Any, Any]) -> tuple[float, float]:
    return float(_decimal(attrs, "scale_factor", 1)) or 1.0, float(_decimal(attrs, "add_offset", 0))


def netcdf_fill(stored: np.dtype) -> dict[str, int]:
    """The attribute that NetCDF implies for integers that lack it. Bytes have none."""
    if stored.kind not in "iu" or stored.itemsize == 1:
        return {}
    return {"_FillValue": int(default_fillvals[f"{stored.kind}{stored.itemsize}"])}


def _intended(stored: np.dtype, attrs: Mapping[Any, Any]) -> np.dtype:
    """NetCDF 3 has no unsigned types: `_Unsigned` says how to take the stored bits."""
    unsigned = str(attrs.get("_Unsigned", "")).lower()
    if stored.kind in "iu" and unsigned in ("true", "false"):
        return np.dtype(f"{'u' if unsigned == 'true' else 'i'}{stored.itemsize}")
    return stored


def _as_stored(number: Any, stored: np.dtype, intended: np.dtype) -> Any:
    """An attribute's number as the data would hold it: −6 is 65530 among unsigned shorts."""
    if stored.kind in "fc":
        with np.errstate(over="ignore"):
            return stored.type(number)
    span = 2 ** (8 * intended.itemsize)
    if intended.kind == "u" and -span // 2 <= number < 0:
        return int(number) + span
    if intended.kind == "i" and stored.kind == "u" and span // 2 <= number < span:
        return int(number) - span
    return number


def _numbers(attrs: Mapping[Any, Any], key: str) -> list[Any]:
    value = attrs.get(key)
    if value is None:
        return []
    if not isinstance(value, str):
        return list(np.ravel(value))
    try:
        words = value.strip("[] ").replace(",", " ").split()
        return [int(w) if w.lstrip("+-").isdigit() else float(w.rstrip("fF")) for w in words]
    except ValueError:
        if key in ("scale_factor", "add_offset"):
            raise Spde2Error(f"the attribute {key} is {value!r}: make it a number") from None
        return []


def _decimal(attrs: Mapping[Any, Any], key: str, default: float) -> np.float64:
    """A single-precision 5.6e-5 means that decimal number, not its nearest binary neighbour."""
    numbers = _numbers(attrs, key)
    return np.float64(str(numbers[0]) if numbers else default)
