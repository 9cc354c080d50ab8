"""A model with its numbers, and its stored form, `params.json`."""

import copy
import re
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy.ndimage import gaussian_filter1d

from spde2.data import masks
from spde2.data.covariates import Fields
from spde2.data.grid import FloatArray
from spde2.errors import OperatorError, Spde2Error
from spde2.models.base import Model, Options
from spde2.models.medium import Medium
from spde2.models.network import Network
from spde2.models.operators import stored as operators
from spde2.models.operators.definition import Operator
from spde2.models.operators.model import with_operator
from spde2.models.parameters import Scales, Values
from spde2.models.registry import model_class
from spde2.models.wave import Branches
from spde2.numerics.arrays import Field

FORMAT = "spde2-params"
FORMAT_VERSION = 7
# The version that first had each.
_ADDED = {"bounds": 2, "covariates": 3, "mask": 4, "habit": 5, "assumed": 5, "network": 6}
_ADDED |= {"operator": 7, "medium": 7}


@dataclass(frozen=True)
class Climate:
    """The spectrum of the field before any frame is seen, by |ω| in radians per fitted cell."""

    wavenumber: list[float]
    variance: list[float]  # relative to the square of `Scales.field`
    stationary: bool = False  # whether the model's own stationary state is used in its place

    def at(self, radius: FloatArray) -> FloatArray:
        return np.exp(np.interp(radius, self.wavenumber, np.log(self.variance)))

    def smoothed(self, width: float) -> "Climate":
        """The spectrum with its logarithm blurred over this range of wavenumbers."""
        radius = np.arange(0, self.wavenumber[-1] + 4 * width, width / 4)
        logs = gaussian_filter1d(np.log(self.at(radius)), 4, mode="mirror")
        return Climate(radius.tolist(), np.exp(logs).tolist(), self.stationary)


@dataclass(frozen=True)
class Bounds:
    """No field, forecast or member lies outside these. None leaves a side open."""

    low: float | None = None
    high: float | None = None
    source: str | None = None  # "given", "valid_range" or "floor"

    def __bool__(self) -> bool:
        return self.low is not None or self.high is not None

    def hold(self, values: Field) -> None:
        """Clip the values to the bounds, in place."""
        if self:
            np.clip(values, self.low, self.high, out=values)


@dataclass(frozen=True)
class Effect:
    """What one unit of a covariate adds to the observation."""

    coefficient: float
    stderr: float
    units: str


@dataclass(frozen=True)
class Habit:
    """How a moving field behaved in the fitted frames, in the cube's units."""

    SCORES: ClassVar[FloatArray] = np.linspace(-4, 4, 33)

    drift: list[float]  # the mean flow along each axis
    lifetimes: list[float]  # of each band of wavelength, the finest first
    quantiles: list[float]  # of the field, at these normal `SCORES`

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Habit":
        sizes = {"drift": 2, "lifetimes": 6, "quantiles": len(cls.SCORES)}
        return cls(*(np.array(stored[key], float).reshape(n).tolist() for key, n in sizes.items()))


class Estimated(dict[str, Any]):
    """Lists what a fit found. What it only `assumed` is given to whoever asks for it by name."""

    def __init__(self, found: Values, assumed: Values) -> None:
        super().__init__(found)
        self._assumed = assumed

    def __missing__(self, name: str) -> Any:
        return self._assumed[name]

    def get(self, name: str, default: Any = None) -> Any:
        return super().get(name, self._assumed.get(name, default))


@dataclass(frozen=True)
class Fitted:
    """All that filtering needs, then what the fit had to say about it."""

    model: Model
    params: Values  # in the cube's units, with the field's `mean`
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    scales: Scales
    time_unit: str
    climate: Climate
    real: bool = True
    # How far the model's forecast variances are from the errors that it made; see `calibration`.
    calibration: dict[str, list[float]] = field(default_factory=dict)
    bounds: Bounds = Bounds()
    stderr: Values = field(default_factory=dict)
    derived: Values = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    converged: bool = True
    info: dict[str, Any] = field(default_factory=dict)
    branches: Branches | None = None  # of the wave model
    effects: dict[str, Effect] = field(default_factory=dict)  # of the covariates, by name
    mask: dict[str, Any] | None = None  # as `masks.stored` gives it
    habit: Habit | None = None  # of a field that moves
    assumed: tuple[str, ...] = ()  # those of `params` and `derived` that no frame had a say in
    network: Network | None = None  # of a fit to stations
    medium: Medium | None = None  # if the speed has a map
    # Those covariates that were given beside the cube. They are data, and are not stored.
    fields: Fields = field(default_factory=dict, compare=False, repr=False)

    @property
    def mean(self) -> complex | float:
        return complex(*self.params["mean"]) if not self.real else float(self.params["mean"])

    @property
    def gap_factor(self) -> float:
        """How many times what the model says a pixel's variance grows by while it is unseen."""
        return self.calibration.get("gap", [1.0])[0]

    @property
    def length_unit(self) -> str:
        """The unit of the fitted axes of space. Most fits store it only within other units."""
        field, ndim = self.units.get("mean", "1"), self.model.ndim
        for each in (p for p in self.model.parameters if not p.exponent):
            spelt = re.escape(each.unit(field, self.time_unit, "LENGTH", ndim))
            found = re.fullmatch(spelt.replace("LENGTH", "(.+)"), self.units.get(each.name, ""))
            if found and found.groups():
                return found[1].removeprefix("(").removesuffix(")")
        return self.units.get("length", "length_unit")

    @property
    def wraps(self) -> tuple[bool, ...]:
        """For each axis of space, whether the window's two ends are neighbours."""
        return self.model.options.wraps(self.dims)

    @property
    def options(self) -> dict[str, Any]:
        """The model's options as JSON holds them. `sources`, `stations`, `medium` only if true."""
        options = asdict(self.model.options)
        rare = ("sources", "stations", "medium")
        options = {k: v for k, v in options.items() if v or k not in rare}
        return {key: list(v) if isinstance(v, tuple) else v for key, v in options.items()}

    @property
    def covariates(self) -> dict[str, dict[str, Any]]:
        return {name: asdict(effect) for name, effect in self.effects.items()}

    @property
    def coefficients(self) -> dict[str, float]:
        return {name: effect.coefficient for name, effect in self.effects.items()}

    @property
    def extra_outputs(self) -> tuple[str, ...]:
        """What `filter` and `smooth` give beside the field and its rate."""
        return (*self.model.extra_outputs, *["explained"] * bool(self.effects))

    def reported(self, values: Values) -> Values:
        """A copy of `params` or `derived`, in which what was `assumed` is not listed."""
        found = copy.deepcopy(values)
        assumed = {name: found.pop(name) for name in self.assumed if name in found}
        return Estimated(found, assumed) if assumed else found

    def to_dict(self) -> dict[str, Any]:
        operator = self.model.own_operator
        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "model": self.model.name,
            "operator": operator and operators.record(operator, self.params, self.scales.spacing),
            "options": self.options,
            "params": self.reported(self.params),
            "stderr": self.stderr,
            "derived": self.reported(self.derived),
            "assumed": {name: (self.derived | self.params)[name] for name in self.assumed},
            "units": self.units,
            "converged": self.converged,
            "info": self.info,
            "grid": {
                "dims": list(self.dims),
                "shape": list(self.shape),
                "spacing": list(self.scales.spacing),
                "time_step": self.scales.step,
                "time_unit": self.time_unit,
                "field_scale": self.scales.field,
                "real": self.real,
            },
            "climate": {key: value for key, value in asdict(self.climate).items() if value},
            "calibration": self.calibration,
            "bounds": asdict(self.bounds),
            "covariates": self.covariates,
            "mask": self.mask,
            "habit": self.habit and asdict(self.habit),
            "network": self.network and self.network.to_dict(),
            "medium": self.medium and self.medium.to_dict(),
        } | ({"branches": self.branches.to_dict()} if self.branches else {})

    @classmethod
    def from_dict(
        cls, stored: Any, source: str = "the stored fit", operator: Operator | None = None
    ) -> "Fitted":
        """`operator` is the user's own, if the fit was made with one."""
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise Spde2Error(f"{source} is not a saved fit: give a params.json that spde2 wrote")
        version: Any = stored.get("format_version")
        if version not in range(1, FORMAT_VERSION + 1):
            raise Spde2Error(
                f"{source} has format version {version} and this spde2 reads up to "
                f"{FORMAT_VERSION}: upgrade spde2"
            )
        stored = stored | {key: {} for key, since in _ADDED.items() if version < since}
        try:
            return cls._read(stored, operators.matched(stored["operator"], operator, source))
        except OperatorError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            raise Spde2Error(f"{source} is damaged ({cause}): fit again") from None

    @classmethod
    def _read(cls, stored: dict[str, Any], operator: Operator | None) -> "Fitted":
        grid, assumed = stored["grid"], stored["assumed"]
        params, shape = assumed | stored["params"], tuple(grid["shape"])
        options: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in stored["options"].items()
        }
        model = model_class(stored["model"])(Options(**options), len(grid["dims"]))
        model = with_operator(model, operator)
        checked = {p.name: p.checked(params[p.name], model.ndim) for p in model.parameters}
        tables = {name: stored[name] for name in model.tables}
        if stored["mask"]:
            masks.restored(stored["mask"])  # a damaged one is refused now
        return cls(
            model=model,
            params=checked | {"mean": np.array(params["mean"], dtype=float).tolist()},
            dims=tuple(grid["dims"]),
            shape=shape,
            scales=Scales(tuple(grid["spacing"]), grid["time_step"], grid["field_scale"]),
            time_unit=grid["time_unit"],
            climate=Climate(**stored["climate"]),
            real=grid["real"],
            bounds=Bounds(**stored["bounds"]),
            branches=Branches.from_dict(tables["branches"], model.ndim) if tables else None,
            effects={
                name: Effect(float(each["coefficient"]), float(each["stderr"]), each["units"])
                for name, each in stored["covariates"].items()
            },
            mask=stored["mask"] or None,
            habit=Habit.from_dict(stored["habit"]) if stored["habit"] else None,
            network=Network.from_dict(stored["network"]) if model.options.stations else None,
            medium=Medium.from_dict(stored["medium"], shape) if model.options.medium else None,
            assumed=tuple(name for name in assumed if name not in stored["params"]),
            derived=stored["derived"] | {k: v for k, v in assumed.items() if k not in checked},
            **{key: stored[key] for key in _REPORTED},
        )


_REPORTED = ("calibration", "stderr", "units", "converged", "info")
