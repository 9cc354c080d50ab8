"""What a symbol must be on a grid, and the errors that say where it is not."""

import warnings

import numpy as np

from spde2.errors import OperatorWarning
from spde2.models.modes import Modes
from spde2.models.operators.definition import Operator, Symbol
from spde2.models.operators.symbol import in_cells, on_modes, unstable
from spde2.models.parameters import Scales, Values, from_cells
from spde2.numerics.arrays import Mask


def check(operator: Operator, values: Values, modes: Modes, real: bool) -> None:
    """Refuse a symbol that gives no model of this field. `values` are in cells and steps."""
    scales = modes.scales
    assert scales

    def refuse(where: Mask, cause: str, cure: str) -> None:
        if not where.any():
            return
        first = np.flatnonzero(where)[np.argmin(modes.radius[where])]
        omega = np.copysign(np.sqrt(modes.square[:, first]), modes.odd[:, first]) / scales.spacing
        params = from_cells(operator.parameters, values, scales)
        at = [f"ω = ({', '.join(f'{each + 0.0:.3g}' for each in omega)})"]
        at += [f"{name} = {value:.3g}" for name, value in params.items()]
        raise operator.fault(f"{cause} at {', '.join(at)}: {cure}")

    symbol = on_modes(operator, values, modes)
    cure = "give λ at every wavenumber and at 0, with np.where if need be, or change the values"
    refuse(~np.isfinite(symbol), "has a symbol that is not finite", cure)
    inner = in_cells(operator, modes.odd, values, scales)
    last = in_cells(operator, modes.odd[:, -1:], values, scales)
    if _differ(inner[-1:], last, symbol).any():
        raise operator.fault(
            "has a symbol that mixes wavenumbers: sum over the axes of space alone, with axis=0"
        )
    if real:
        mirrored = in_cells(operator, -modes.odd, values, scales)
        cure = "λ(−ω) must be the conjugate of λ(ω), so multiply odd terms by 1j, or use |ω|"
        refuse(_differ(mirrored, inner.conj(), symbol), "breaks a real field's symmetry", cure)
    cure = (
        "Re λ must not be negative, nor 0 where Im λ is not, so check the signs (−∇² is +|ω|²), or "
        "start or fix the parameters elsewhere"
    )
    refuse(unstable(symbol), "is unstable", cure)


def warn_of_dimensions(operator: Operator, values: Values, modes: Modes) -> None:
    """In cells and steps, a symbol with the right dimensions is the same in any units."""
    scales = modes.scales
    assert scales
    ours = in_cells(operator, modes.odd, values, scales)
    others = {
        "length": Scales(tuple(2 * each for each in scales.spacing), scales.step),
        "time": Scales(scales.spacing, 2 * scales.step),
    }
    wrong = [
        unit
        for unit, other in others.items()
        if _differ(in_cells(operator, modes.odd, values, other), ours, ours).any()
    ]
    if wrong:
        warnings.warn(
            f"The powers of {' and '.join(wrong)} in the operator {operator.name} do not make its "
            "symbol a rate squared. Unless it holds a constant with units, correct them, or the "
            "fit reports wrong units.",
            OperatorWarning,
            stacklevel=2,
        )


def _differ(one: Symbol, other: Symbol, symbol: Symbol) -> Mask:
    """By more than rounding would explain."""
    return np.abs(one - other) > 1e-9 * np.nanmax(np.abs(symbol))
