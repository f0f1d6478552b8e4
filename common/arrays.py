"""The array type of all numerical code."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
