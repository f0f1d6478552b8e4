"""Real processes for tests. Every wait is for something in the record, and has a generous limit."""

import json
import subprocess
import sys
import time

import numpy as np
import psutil
import tomli_w

from sppc import Planner, load_run
from tests.support import GENTLE


def wait_for(condition, what, limit_s=60):
    deadline = time.monotonic() + limit_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.03)
    return value


def read_json(path):
    try:
        return json.loads(path.read_bytes())
    except FileNotFoundError:
        return {}


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Record:
    """A run folder that is being written."""

    def __init__(self, folder):
        self.folder = folder

    @property
    def summary(self):
        return {"steps": 0, "fates": {}, "packets": {"accepted": 0}} | read_json(self.folder / "summary.json")

    def wait_until(self, condition, what):
        return wait_for(lambda: condition(self.summary), what)

    def wait_for_control(self):
        """Until more packets have been accepted than could have been on their way."""
        enough = self.summary["packets"]["accepted"] + 15
        self.wait_until(lambda summary: summary["packets"]["accepted"] >= enough, "packets to be accepted")

    def wait_for_steps(self, count):
        enough = self.summary["steps"] + count
        self.wait_until(lambda summary: summary["steps"] >= enough, f"{count} more steps")

    def wait_until_down(self, role):
        self.wait_until(
            lambda summary: summary["nodes"][role]["health"] == "down", f"the {role} to be missed"
        )

    def address(self, role):
        return self.summary["nodes"][role]["address"]

    def page_address(self):
        return wait_for(lambda: read_json(self.folder / "monitor.json"), "the page's address")["url"]

    def checked(self):
        """The run, once every input is shown to be the right entry of the last accepted plan, or zero."""
        result = load_run(self.folder)
        planner, accepted = Planner(result.scenario), None
        assert result.k.tolist() == list(range(len(result.k)))
        for k, position in enumerate(result.buffer_position):
            accepted = k if result.delivered[k] else accepted
            if position < 0:
                assert not result.inputs[k].any()
                assert not result.guaranteed[k]
            else:
                assert position == k - accepted
                assert np.allclose(result.inputs[k], planner.plan(result.states[accepted])[position], 1e-9, 0)
        return result


class Lab(Record):
    """Starts `sppc` processes in one folder, and ends them, and only them, afterwards."""

    def __init__(self, home):
        super().__init__(home / "run")
        self.home, self._started, self._children = home, [], set()

    def scenario(self, **tables):
        path = self.home / f"{tables.get('name', 'gentle')}.toml"
        path.write_text(
            tomli_w.dumps({**GENTLE, "channel": {"loss": "bernoulli", "probability": 0.3}, **tables})
        )
        return path

    def start(self, *arguments, module="sppc", **options):
        log = self.home / f"{len(self._started)}.log"
        with log.open("wb") as stream:
            command = [sys.executable, "-P", "-m", module, *map(str, arguments)]
            process = psutil.Popen(command, cwd=self.home, stdout=stream, stderr=subprocess.STDOUT, **options)
        process.log = log
        self._started.append(process)
        return process

    def run(self, *flags, page=False, options=None, **tables):
        flags = (*flags, "--out", self.folder, *([] if page else ["--no-page"]))
        self.launcher = self.start("run", self.scenario(**tables), *flags, **(options or {}))
        return self.launcher

    def node(self, role):
        """The launcher's child that plays `role`."""
        pid = read_json(self.folder / "nodes.json")[role]
        [child] = [child for child in self.children() if child.pid == pid]
        return child

    def children(self):
        children = self.launcher.children(recursive=True)
        self._children.update(children)
        return children

    def finish(self, process, code):
        """Wait for `process` to exit with `code`, and give all that it printed."""
        actual, text = process.wait(100), process.log.read_text(encoding="utf-8")
        assert actual == code, text
        assert "Traceback" not in text, text
        return text

    def stop(self, process=None):
        (process or self.launcher).terminate()
        self.finish(process or self.launcher, 0)
        return self.checked()

    def close(self):
        for process in (*self._started, *self._children):
            if is_alive(process):
                process.kill()
        for process in self._started:
            process.wait(10)
