"""The summary of a run, kept up step by step in bounded memory."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from common.scenario import Scenario
from common.steps import Step
from sppc.record.percentiles import Percentiles

FORMAT_VERSION = 1
MAX_RANGES = 200
_COST_BATCH = 64

# Every packet that was sent or duplicated ends under exactly one of these.
OUTCOMES = (
    "accepted",
    "lost",
    "blackout",
    "overflow",
    "expired",
    "late",
    "stale",
    "repeated",
    "damaged",
    "in_flight",
)


class Ranges:
    """A set of rising step numbers, of which the first MAX_RANGES runs are listed."""

    def __init__(self) -> None:
        self.count = 0
        self.listed: list[list[int]] = []
        self.complete = True

    def add(self, k: int) -> None:
        self.count += 1
        if self.listed and self.listed[-1][1] == k - 1:
            self.listed[-1][1] = k
        elif len(self.listed) < MAX_RANGES:
            self.listed.append([k, k])
        else:
            self.complete = False


class Tally:
    def __init__(self, scenario: Scenario, clock: str) -> None:
        self.steps = 0
        self._scenario, self._clock = scenario, clock
        self._weights = scenario.weights()
        self._uncosted: list[Step] = []
        self._cost = self._norm = self._max_norm = 0.0
        self._drops = self._longest_drops = self._fallback_steps = 0
        self._packets = self._nonzeros = self._bytes = self._max_bytes = 0
        self._fates: Counter[str] = Counter()
        self._statuses: Counter[str] = Counter()
        self._unguaranteed = Ranges()
        self._silences: defaultdict[str, Ranges] = defaultdict(Ranges)
        self._solve, self._latency, self._jitter = Percentiles(), Percentiles(), Percentiles()

    def add(self, step: Step) -> None:
        self.steps += 1
        self._norm = math.hypot(*step.x)
        self._max_norm = max(self._max_norm, self._norm)
        self._fates[step.fate] += 1
        self._drops = 0 if step.delivered else self._drops + 1
        self._longest_drops = max(self._longest_drops, self._drops)
        self._fallback_steps += step.buffer_position is None
        if step.packet_bytes:
            self._packets += 1
            self._nonzeros += step.nonzeros
            self._bytes += step.packet_bytes
            self._max_bytes = max(self._max_bytes, step.packet_bytes)
            self._statuses[step.plan_status] += 1
        if not step.guaranteed:
            self._unguaranteed.add(step.k)
        for role in step.silent:
            self._silences[role].add(step.k)
        self._solve.add(step.solve_s)
        self._latency.add(step.latency_s)
        self._jitter.add(step.jitter_s)
        self._uncosted.append(step)
        if len(self._uncosted) == _COST_BATCH:
            self._cost, self._uncosted = self._total_cost(), []

    def _total_cost(self) -> float:
        """Σ xᵀQx + uᵀRu. Batches are fixed, so the sum does not depend on when a summary was asked for."""
        if not self._uncosted:
            return self._cost
        Q, R = self._weights
        x, u = np.array([step.x for step in self._uncosted]), np.array([step.u for step in self._uncosted])
        with np.errstate(all="ignore"):
            return self._cost + float((x @ Q * x).sum() + (u @ R * u).sum())

    def summary(self, counts: Mapping[str, int], status: str, message: str = "") -> dict[str, Any]:
        """`counts` are the other roles' counters, as the plant has summed them."""
        scenario, cost = self._scenario, self._total_cost()
        accepted = self._fates["delivered"] + self._fates["forced"]
        return {
            "format_version": FORMAT_VERSION,
            "scenario": scenario.name,
            "method": scenario.controller.method,
            "codec": scenario.codec,
            "seed": scenario.seed,
            "clock": self._clock,
            "status": status,
            "message": message,
            "steps": self.steps,
            "final_norm": self._norm,
            "max_norm": self._max_norm,
            "cost": cost if math.isfinite(cost) else None,
            "loss_rate": 1 - accepted / self.steps if self.steps else 0.0,
            "longest_drop_run": self._longest_drops,
            "fallback_steps": self._fallback_steps,
            "mean_nonzeros": self._nonzeros / max(self._packets, 1),
            "packet_bytes": {
                "mean": self._bytes / max(self._packets, 1),
                "max": self._max_bytes,
                "total": self._bytes,
            },
            "packets": _ledger({**counts, "accepted": accepted}),
            "fates": dict(self._fates),
            "plans": dict(self._statuses),
            "guarantee": {
                "steps_without": self._unguaranteed.count,
                "ranges": [list(span) for span in self._unguaranteed.listed],
                "ranges_complete": self._unguaranteed.complete,
            },
            "gaps": [
                {"first": first, "last": last, "reason": f"no report from the {role}"}
                for role, ranges in self._silences.items()
                for first, last in ranges.listed
            ],
            "timing": {
                "solve_s": self._solve.summary(),
                "latency_s": None if self._clock == "simulated" else self._latency.summary(),
                "jitter_s": self._jitter.summary(),
                "missed_ticks": counts.get("missed_ticks", 0),
            },
        }


def _ledger(counts: Mapping[str, int]) -> dict[str, int]:
    ledger = {name: counts.get(name, 0) for name in ("sent", "duplicated", *OUTCOMES)}
    # Packets that vanished with a node or a connection; below zero, frames that no controller sent.
    ledger["unaccounted"] = ledger["sent"] + ledger["duplicated"] - sum(ledger[name] for name in OUTCOMES)
    return ledger | {name: counts.get(name, 0) for name in ("forced", "overridden", "stray")}
