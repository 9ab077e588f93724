"""Read a time that is given as a number or as a duration."""

from typing import Any

import numpy as np
import pandas as pd

from parasurv.data.columns import as_numbers
from parasurv.runtime.types import Array


def as_times(values: Any, name: str) -> Array:
    """Give floats of the same shape, with days for durations, as `Surv` reads them."""
    array = np.asarray(values)
    if array.dtype.kind in "fiub":
        return array.astype(float, copy=False)
    return as_numbers(pd.Series(array.ravel()), name).reshape(array.shape)
