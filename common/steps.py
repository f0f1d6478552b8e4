"""The record of one step."""

from msgspec import Struct

# What can become of a step's packet.
FATES = (
    *("delivered", "forced", "lost", "blackout", "overflow", "damaged", "late", "sensor-lost"),
    *("no-controller", "no-proxy", "no-actuator"),
)


class Step(Struct, gc=False):
    k: int
    x: list[float]  # Before the input.
    u: list[float]  # As applied.
    delivered: bool = False
    nonzeros: int = 0
    packet_bytes: int = 0
    fate: str = ""
    buffer_position: int | None = None  # None: the fallback was applied.
    guaranteed: bool = False
    plan_status: str = "none"
    plan: list[float] | None = None  # The flat plan, at the step that accepted it.
    silent: tuple[str, ...] = ()  # Roles whose report of this step never came.
    solve_s: float | None = None
    latency_s: float | None = None
    jitter_s: float | None = None
