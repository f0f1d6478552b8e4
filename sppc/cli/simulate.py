from sppc.cli.options import Json, Out, ScenarioName, Seed, Settings, Steps, scenario_from


def command(
    scenario: ScenarioName = "paper",
    steps: Steps = None,
    seed: Seed = None,
    settings: Settings = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Run the loop in one process, under virtual time.

    The numbers are those of `run --lockstep`. A scenario without steps gets 1000.
    """
    chosen = scenario_from(scenario, steps, seed, settings)

    from controller_node.planner import Planner
    from sppc.cli.outcome import conclude
    from sppc.record.folder import claim_folder
    from sppc.runtime.recorded import RecordedPlant
    from sppc.runtime.signals import stop_requests
    from sppc.runtime.simulator import finite, play

    planner = Planner(chosen)
    with stop_requests() as stopped:
        plant = RecordedPlant(finite(chosen), "simulated", claim_folder(out, chosen.name), None)
        summary = play(plant, planner, stopped)
    conclude(summary, as_json)
