"""Percentiles of a stream of durations, in bounded memory."""

import math
from bisect import bisect_left
from collections import defaultdict
from itertools import accumulate

_BINS_PER_DOUBLING = 32
_SHORTEST_S = 1e-9


class Percentiles:
    """A histogram with bins 2.2 % wide, so a percentile is right to 1.1 %."""

    def __init__(self) -> None:
        self._bins: defaultdict[int, int] = defaultdict(int)
        self._longest = 0.0

    def add(self, seconds: float | None) -> None:
        if seconds is not None:
            self._bins[round(math.log2(max(seconds, _SHORTEST_S)) * _BINS_PER_DOUBLING)] += 1
            self._longest = max(self._longest, seconds)

    def summary(self) -> dict[str, float] | None:
        if not self._bins:
            return None
        bins = sorted(self._bins)
        totals = list(accumulate(map(self._bins.__getitem__, bins)))
        figures = {}
        for percent in (50, 90, 99):
            found = bins[bisect_left(totals, totals[-1] * percent / 100)]
            figures[f"p{percent}"] = min(2 ** (found / _BINS_PER_DOUBLING), self._longest)
        return figures | {"max": self._longest}
