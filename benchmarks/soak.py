"""A million steps in lockstep: each process's memory, and the time, at a tenth of the way and at the end.

python -m benchmarks.soak [STEPS]
"""

import sys

from benchmarks.live import LiveRun

ROUGH = ("channel.jitter_s=0.03", "channel.duplicate_probability=0.1", "channel.corrupt_probability=0.1")


def main(steps=1_000_000):
    flags = [word for setting in ROUGH for word in ("--set", setting)]
    with LiveRun("demo", "--lockstep", *flags) as run:
        start, first = run.progress(0)
        marks = []
        for goal in (steps // 10, steps):
            when, reached = run.progress(goal)
            named = {process: role for role, process in run.processes().items()}
            processes = {named.get(child, "monitor"): child for child in run.launcher.children()}
            sizes = {
                role: each.memory_info().rss / 1e6
                for role, each in {**processes, "launcher": run.launcher}.items()
            }
            marks.append(sizes | {"step": 1e6 * (when - start) / (reached - first)})
        folder_mb = sum(path.stat().st_size for path in run.folder.glob("*.csv")) / 1e6
    print(f"| | after {steps // 10:,} steps | after {steps:,} | ratio |\n|---|---|---|---|")
    for name, early in marks[0].items():
        label, unit = ("mean step", "µs") if name == "step" else (name, "MB")
        print(
            f"| {label} | {early:.1f} {unit} | {marks[1][name]:.1f} {unit} | {marks[1][name] / early:.3f} |"
        )
    print(f"\nThe run folder held {folder_mb:.0f} MB.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
