import json
import re

import numpy as np
import pytest

from sppc import load_run, load_scenario, simulate
from sppc.figures.series import curves
from tests.support import GENTLE, call


def record(folder, **settings):
    return simulate(load_scenario(GENTLE, {"steps": 60, **settings}), out=folder)


def charts(path):
    found = re.findall(r'<script type="application/json">(.*?)</script>', path.read_text(encoding="utf-8"))
    return [json.loads(text) for text in found]


def test_a_report_holds_the_runs_numbers_and_never_replaces_an_earlier_one(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = record("run", faults=[{"at": 20, "duration": 15, "blackout": True}])
    assert [call(capsys, "report", "run")[1] for _ in range(2)] == [
        "Wrote report.html\n",
        "Wrote report-2.html\n",
    ]
    [chart] = charts(tmp_path / "report.html")
    lines = {line.get("name"): line["y"] for line in chart["data"]}
    assert lines["x2"] == pytest.approx(result.states[:, 1], rel=1e-5)
    assert lines["‖x‖"] == pytest.approx(np.log10(np.linalg.norm(result.states, axis=1)), rel=1e-5)
    assert [bar["customdata"] for bar in chart["data"] if bar["y"][0] == "blackout"] == [[[20, 34]]]


def test_a_comparison_names_the_settings_that_differ(tmp_path, capsys):
    record(tmp_path / "a")
    record(tmp_path / "b", **{"packet.codec": "dense"})
    assert call(capsys, "report", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "both.html")[0] == 0
    text = (tmp_path / "both.html").read_text(encoding="utf-8")
    differing = text.partition("Settings that differ")[2].partition("</section>")[0]
    assert re.findall(r'scope="row">(.*?)<', differing) == ["packet.codec"]
    assert len(charts(tmp_path / "both.html")) == 3


def test_bad_input_is_refused_and_nothing_is_overwritten(tmp_path, capsys):
    record(tmp_path / "run")
    steps = tmp_path / "run" / "steps.csv"
    for arguments, message in (([tmp_path], "not a run folder"), ([steps.parent, "--out", steps], ".html")):
        code, _, error = call(capsys, "report", *arguments)
        assert code == 2
        assert message in error
    assert len(load_run(steps.parent).k) == 60


def test_a_saved_run_plots_in_a_notebook(tmp_path):
    result = record(tmp_path, name=r"$\bad{$")
    figure = load_run(tmp_path).plot()
    assert figure.axes[2].lines[0].get_ydata().tolist() == result.states[:, 0].tolist()
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_thinning_a_long_run_keeps_its_spikes_and_gaps():
    k = np.r_[0:50_000, 60_000:110_000]
    values = np.zeros(len(k))
    values[[123, 77_777]] = 5, -7
    [(steps, thinned)] = curves(k, values)
    assert len(steps) < 5000
    assert (steps[thinned == 5].tolist(), steps[thinned == -7].tolist()) == ([123], [87_777])
    assert steps[np.isnan(thinned)].tolist() == [59_999]
