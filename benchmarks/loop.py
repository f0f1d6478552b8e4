"""The loop against a bare ring of four processes: lockstep speed, and the highest real-time rate."""

import statistics
import time

from benchmarks.live import LiveRun
from benchmarks.ring import Ring

ROUNDS = 7
RATES_HZ = (50, 100, 200, 300, 400, 500, 650, 800, 1000, 1250, 1600, 2000, 2500, 3200, 4000)
SECONDS_PER_RATE, TRIES_PER_RATE = 3, 3
LATE_LIMIT = 0.01


def lockstep(rings):
    """Seconds per step, and per lap of each ring, in alternate rounds. The run is paused for the rings."""
    steps_s, laps_s = [], []
    with LiveRun("demo", "--lockstep", "--no-page") as run:
        _, steps = run.progress(1000)
        plant = run.processes()["plant"]
        for _ in range(ROUNDS):
            start, first = run.progress(steps)
            time.sleep(1.5)
            end, last = run.progress(run.summary()["steps"])
            steps_s.append((end - start) / (last - first))
            plant.suspend()
            laps_s.append([ring.lap_s(1.5) for ring in rings])
            plant.resume()
            _, steps = run.progress(run.summary()["steps"])
    return steps_s, zip(*laps_s, strict=True)


def late_share(rate_hz):
    """On a link that loses nothing, the share of ticks without an accepted packet."""
    settings = [f"plant.dt={1 / rate_hz}", "channel.loss=none", "plant.divergence_limit=1e140"]
    flags = [word for setting in settings for word in ("--set", setting)]
    with LiveRun("demo", "--no-page", "--steps", SECONDS_PER_RATE * rate_hz, *flags) as run:
        summary = run.finish()
    ticks = max(summary["steps"], SECONDS_PER_RATE * rate_hz) + summary["timing"]["missed_ticks"]
    return 1 - summary["packets"]["accepted"] / ticks


def highest_rates(ring):
    """For each side, the highest rate whose median try stays under the limit, and all medians."""
    sides = {"sppc": late_share, "ring": lambda rate_hz: ring.late_share(rate_hz, SECONDS_PER_RATE)}
    shares = {name: {} for name in sides}
    for rate_hz in RATES_HZ:
        tries = [{name: measure(rate_hz) for name, measure in sides.items()} for _ in range(TRIES_PER_RATE)]
        for name in list(sides):
            shares[name][rate_hz] = statistics.median(each[name] for each in tries)
            # One bad rate may be the machine's noise; two in a row end that side.
            if len(shares[name]) > 1 and min(list(shares[name].values())[-2:]) >= LATE_LIMIT:
                del sides[name]
    passed = {
        name: [rate for rate, share in found.items() if share < LATE_LIMIT] for name, found in shares.items()
    }
    return {name: max(rates, default=0) for name, rates in passed.items()}, shares


def main():
    with Ring() as ring, Ring(batch=True) as batch_ring:
        steps_s, rings_s = lockstep([ring, batch_ring])
        rates, shares = highest_rates(ring)
    print("| | sppc | bare ring | ratio | target |\n|---|---|---|---|---|")
    rows = {"lockstep step, recorded": "at most 2.5", "the same, with the ring as batch jobs": "none"}
    for (name, target), laps_s in zip(rows.items(), rings_s, strict=True):
        ratios = sorted(step / lap for step, lap in zip(steps_s, laps_s, strict=True))
        step_us, lap_us = 1e6 * statistics.median(steps_s), 1e6 * statistics.median(laps_s)
        print(
            f"| {name} | {step_us:.0f} µs | {lap_us:.0f} µs | "
            f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f}) | {target} |"
        )
    print(
        f"| highest rate with under 1 % late | {rates['sppc']} Hz | {rates['ring']} Hz | "
        f"{rates['sppc'] / max(rates['ring'], 1):.2f} | at least 0.5 |\n"
    )
    for name, found in shares.items():
        print(f"Late, {name}: " + ", ".join(f"{share:.1%} at {rate} Hz" for rate, share in found.items()))


if __name__ == "__main__":
    main()
