"""Which places lie next to each other. It is all that the tests know of where a place is."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dtidl_bids.base.types import Array


@dataclass(frozen=True, eq=False)
class Neighbours:
    """`links` (places, places) is symmetric. `extent_power` is TFCE's E, such as 1 on a skeleton."""

    links: sparse.csr_array
    extent_power: float

    @classmethod
    def of_pairs(cls, first: Array, second: Array, places: int, extent_power: float) -> "Neighbours":
        one_way = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(places, places))
        return cls(sparse.csr_array(one_way + one_way.T), extent_power)

    @classmethod
    def none(cls, places: int) -> "Neighbours":
        return cls(sparse.csr_array((places, places)), 0.0)

    def smooth(self, values: Array, steps: int) -> Array:
        """Each step averages a place (places,) with its neighbours. NaN stays, and takes no part."""
        known = np.isfinite(values)
        counts = 1 + self.links @ known.astype(float)
        values = np.where(known, values, 0)
        for _ in range(steps):
            values = known * (values + self.links @ values) / counts
        return np.where(known, values, np.nan)
