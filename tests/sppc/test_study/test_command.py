import csv
import json
import signal

import numpy as np
import pytest

from sppc import load_scenario, simulate
from sppc.cli.study import parse_axis
from tests import support
from tests.faults.live import is_alive, wait_for
from tests.support import call, reserved_port

SLOW = pytest.mark.slow
# Delay keeps it off the batch path, so it lasts long enough to be interrupted.
LONG = ("paper", "--set", "controller.method=l2", "--set", "channel.delay_s=0.001", "--runs", 1500)
RESULTS = ("runs.csv", "steps.csv", "summary.json", "figure.png")


def study(*arguments, **options):
    done = support.sppc("study", *arguments, **options)
    assert done.returncode == 0, done.stderr
    return done


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def results(folder):
    return {name: (folder / name).read_bytes() for name in RESULTS}


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    study(*LONG, "--workers", 1, "--out", folder)
    return results(folder)


def test_the_papers_figure_and_values(tmp_path):
    text = study("paper", cwd=tmp_path).stdout
    [folder] = (tmp_path / "studies").iterdir()
    omp, l1, weaker_l1, *dense = json.loads((folder / "summary.json").read_bytes())["points"]
    # OMP as read off the paper's Fig. 2; ℓ1 as an exact solver gives it.
    for point, first, final in ((omp, 7.8, 5.7), (l1, 2.6, 2.0), (weaker_l1, 4.0, 2.0)):
        assert (point["first_nonzeros"], point["final_nonzeros"]) == pytest.approx((first, final), abs=0.3)
    assert 3e-11 < omp["final_norm"] < 3e-10
    assert (l1["final_norm"], weaker_l1["final_norm"]) == pytest.approx((0.073, 0.023), rel=0.15)
    assert [point["final_nonzeros"] for point in dense] == [10, 10]
    assert text.count("  published") == 3
    for suffix, start in (("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")):
        assert (folder / f"figure.{suffix}").read_bytes().startswith(start)


def test_a_grid_gives_what_simulate_does_and_a_diverged_run_is_a_row(tmp_path, capsys):
    fixed = ("--set", "channel.loss=bernoulli", "--set", "channel.max_consecutive_drops=unbounded")
    grid = ("--grid", "channel.probability=0.2,1", "--grid", "name=plain,=1+1")
    command = ("demo", *fixed, *grid, "--set", "plant.divergence_limit=1e6", "--steps", 80, "--runs", 4)
    assert "diverged before it" in study(*command, "--out", tmp_path).stdout
    runs = table(tmp_path / "runs.csv")
    assert [row["diverged"] for row in runs] == ["0"] * 8 + ["1"] * 8
    assert {row["name"] for row in runs} == {"plain", "'=1+1"}
    norms = []
    for row in runs:
        result = simulate(
            load_scenario(tmp_path / f"points/{row['point']}.toml", {"seed": int(row["run_seed"])})
        )
        assert (int(row["steps_run"]), float(row["final_norm"])) == (len(result.k), result.norms[-1])
        assert float(row["cost"]) == pytest.approx(result.summary["cost"])
        norms.append(result.norms)
    means = [float(row["norm_mean"]) for row in table(tmp_path / "steps.csv") if row["point"] == "1"]
    assert means == pytest.approx(np.mean(norms[:4], axis=0))

    before = results(tmp_path)
    code, _, error = call(capsys, "study", *command, "--seed", 2, "--out", tmp_path)
    assert (code, "holds a different study" in error) == (2, True)
    assert results(tmp_path) == before


@SLOW
def test_results_do_not_depend_on_the_number_of_workers(tmp_path, undisturbed):
    study(*LONG, "--workers", 3, "--out", tmp_path)
    assert results(tmp_path) == undisturbed


@SLOW
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=lambda number: number.name)
def test_an_interrupted_study_resumes_and_leaves_no_worker(lab, undisturbed, number):
    first = lab.launcher = lab.start("study", *LONG)
    [saved] = wait_for(lambda: list(lab.home.glob("studies/*/progress/*.npz")), "some runs to be saved")
    workers = lab.children()
    first.send_signal(number)
    lab.finish(first, 1 if number == signal.SIGINT else -9)
    wait_for(lambda: not any(map(is_alive, workers)), "the workers to exit")
    assert "resuming after" in study(*LONG, cwd=lab.home).stderr
    assert results(saved.parent.parent) == undisturbed


@SLOW
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_results(lab, undisturbed):
    distributed = pytest.importorskip("distributed")
    with reserved_port() as port:
        address, local = f"tcp://127.0.0.1:{port}", ("--host", "127.0.0.1", "--no-dashboard")
        http = ("--dashboard-address", "127.0.0.1:0")
        lab.start("--port", port, *local, *http, module="distributed.cli.dask_scheduler")
        worker = (address, "--nthreads", 1, "--no-nanny", "--local-directory", lab.home, *local, *http)
        victim, _ = (lab.start(*worker, module="distributed.cli.dask_worker") for _ in range(2))
        with distributed.Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            running = lab.start("study", *LONG, "--scheduler", address, "--out", lab.folder)
            wait_for((lab.folder / "progress" / "1.npz").exists, "some runs to be saved")
            wait_for(lambda: all(client.processing().values()), "both workers to be busy")
            victim.kill()
            assert not (lab.folder / "summary.json").exists()
            lab.finish(running, 0)
    assert results(lab.folder) == undisturbed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--grid", "controller.horizn=5,10"], "horizon"),
        (["--grid", "controller.horizon=5,200"], "at the point horizon=200"),
        (["--grid", "seed=1,2", "--seed", 3], "given twice"),
        (["--grid", "seed"], "expected KEY=A,B"),
        (["--runs", 0], "at least 1"),
        (["--runs", 10**7], "past the limit"),
        (["--workers", 2, "--scheduler", "tcp://127.0.0.1:1"], "does not go with"),
    ],
    ids=str,
)
def test_bad_input_is_refused_before_anything_is_written(capsys, tmp_path, arguments, message):
    code, _, error = call(capsys, "study", *arguments, "--out", tmp_path / "study")
    assert code == 2
    assert message in error
    assert not (tmp_path / "study").exists()


def test_commas_in_brackets_and_quotes_belong_to_a_value():
    assert parse_axis('key=[1, 2],"a,b",omp,,0.5') == ("key", [[1, 2], "a,b", "omp", None, 0.5])
