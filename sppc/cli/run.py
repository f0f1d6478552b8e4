import sys
from contextlib import closing
from typing import TYPE_CHECKING, Annotated

import typer

from sppc.cli.options import Json, Lockstep, Out, ScenarioName, Seed, Settings, Steps, scenario_from

if TYPE_CHECKING:
    from sppc.terminal.live import LivePanel
    from sppc.terminal.text import StatusLines


def command(
    scenario: ScenarioName = "paper",
    steps: Steps = None,
    seed: Seed = None,
    settings: Settings = None,
    out: Out = None,
    as_json: Json = False,
    lockstep: Lockstep = False,
    colocate: Annotated[
        bool, typer.Option("--colocate", help="Put actuator and plant in one process.")
    ] = False,
) -> None:
    """Run the loop as separate processes over ZeroMQ."""
    chosen = scenario_from(scenario, steps, seed, settings)

    from sppc.cli.outcome import conclude
    from sppc.runtime.launcher import Launcher, prepare
    from sppc.runtime.signals import stop_requests

    folder = prepare(chosen, out)
    with stop_requests() as stopped, closing(_viewer(as_json)) as viewer:
        viewer.say(f"Recording to {folder}")
        summary = Launcher(folder, lockstep, colocate, viewer).run(stopped)
    conclude(summary, as_json)


def _viewer(as_json: bool) -> "LivePanel | StatusLines":
    if sys.stdout.isatty() and not as_json:
        from sppc.terminal.live import LivePanel

        return LivePanel()
    from sppc.terminal.text import StatusLines

    return StatusLines(sys.stderr if as_json else sys.stdout)
