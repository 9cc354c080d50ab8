"""Arrays of numbers for a page: rounded to a stated decimal place, never clipped, and compressed.

A value is  (offset + code) × 10^place,  and the code 0 is no value. Codes are stored as each one's
difference from the one before, with the sign in the lowest bit, and byte by byte.
"""

import base64
import math
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray


def place_for(size: float) -> int:
    """The power of ten of the largest decimal step that is no larger than `size`."""
    return math.floor(math.log10(size)) if 0 < size < math.inf else 0


def packed(values: NDArray[Any], place: int) -> dict[str, Any]:
    """`player.js` unpacks them. The step is wider than asked only past a billion of them."""
    values = values.ravel().astype(float)
    known = np.isfinite(values)
    if known.any():
        place = max(place, place_for(np.ptp(values[known]) / 1e8 or 1e-300))
    steps = np.rint(values[known] / 10.0**place)
    offset, codes = int(steps.min()) - 1 if steps.size else 0, np.zeros(values.size, np.int32)
    codes[known] = steps - offset
    changes = np.diff(codes, prepend=np.int32(0))
    folded = ((changes << 1) ^ (changes >> 31)).astype("<u4")
    width = max(1, (int(folded.max(initial=0)).bit_length() + 7) // 8)
    planes = folded.view(np.uint8).reshape(-1, 4).T[:width]
    squeezer = zlib.compressobj(strategy=zlib.Z_RLE)  # as small here as a full search, and quicker
    data = base64.b64encode(squeezer.compress(planes.tobytes()) + squeezer.flush()).decode()
    return {"place": place, "offset": offset, "width": width, "data": data}
