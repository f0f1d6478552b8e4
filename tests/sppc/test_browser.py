"""The live page and the report in Debian's Chromium."""

import re
import shutil

import pytest

from sppc import load_scenario, simulate
from sppc.report.document import write_report
from tests.faults.live import wait_for
from tests.support import GENTLE, reserved_port

pytestmark = pytest.mark.browser

MARKUP = '<img src=x onerror="document.title=1">'
PLOTS = ("norm", "fates", "states", "inputs", "plan", "bytes", "latency")


@pytest.fixture
def page():
    """Fails the test on a script error, or on a request that leaves the machine."""
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("no chromium")
    with playwright.sync_playwright() as driver, driver.chromium.launch(executable_path=chromium) as browser:
        page, errors, requests = browser.new_page(), [], []
        page.set_default_timeout(60_000)
        page.on("pageerror", errors.append)
        page.on("request", lambda request: requests.append(request.url))
        yield page
    assert errors == []
    assert [url for url in requests if not re.match(r"http://127\.0\.0\.1:|file:|data:|blob:", url)] == []


def wait_for_verdict(page, state, words):
    page.locator(f"#verdict[data-state={state}]", has_text=words).wait_for()


def picture(page, name):
    return page.locator(f"#{name}").evaluate("canvas => canvas.toDataURL()")


def fits_a_phone(page):
    page.set_viewport_size({"width": 375, "height": 700})
    return wait_for(lambda: page.evaluate("document.documentElement.scrollWidth") <= 375, "the page to fit")


def test_the_plots_move_and_a_blackout_shows_and_passes(lab, page):
    lab.run(page=True)
    page.goto(lab.page_address())
    wait_for_verdict(page, "holds", "Guarantee holds")
    page.locator("#nodes li.up").nth(3).wait_for()
    for name in PLOTS:
        first = picture(page, name)
        wait_for(lambda name=name, first=first: picture(page, name) != first, f"the {name} plot to move")

    page.get_by_label("Blackout, steps").fill("100000")
    page.get_by_role("button", name="Start blackout").click()
    wait_for_verdict(page, "broken", "No guarantee Blackout.")
    page.get_by_role("button", name="Clear faults").click()
    wait_for_verdict(page, "holds", "certified plan")

    for button, words in (
        ("Kick the plant", "The kick"),
        ("Set loss", "The loss"),
        ("Set delay", "The delay"),
    ):
        page.get_by_role("button", name=button).click()
        page.locator("#answer", has_text=f"{words} applies at step").wait_for()
    page.locator("#conditions", has_text="95 % loss, 10 ms delay").wait_for()
    assert fits_a_phone(page)

    result = lab.stop()
    blackout, clear, kick, *_ = result.scenario.faults
    assert not result.delivered[blackout.at : clear.at].any()
    assert kick.kick == 5


def test_the_page_follows_a_new_run_by_itself_and_a_name_stays_text(lab, page):
    with reserved_port() as port:
        flags = ("run", lab.scenario(), "--page", f"127.0.0.1:{port}")
        lab.launcher = lab.start(*flags, "--out", lab.folder)
        page.goto(lab.page_address())
        wait_for_verdict(page, "holds", "Guarantee holds")
        lab.node("plant").kill()  # After an orderly stop the page would show that, and not the silence.
        lab.finish(lab.launcher, 1)
        wait_for_verdict(page, "offline", "No connection")
        lab.start(*flags, "--set", f"name={MARKUP}")
        page.locator("#name", has_text=MARKUP).wait_for()
        wait_for_verdict(page, "holds", "Guarantee holds")
    assert page.locator("img").count() == 0


@pytest.mark.parametrize("count", [1, 2])
def test_a_report_draws_its_charts_from_the_one_file(tmp_path, page, count):
    runs = [tmp_path / str(seed) for seed in range(count)]
    for seed, folder in enumerate(runs):
        simulate(load_scenario(GENTLE, {"name": MARKUP + "</script>", "seed": seed, "steps": 50}), out=folder)
    page.goto(write_report(runs, tmp_path / "report.html").as_uri())
    for chart in page.locator(".chart").all():
        chart.locator(".scatterlayer path.js-line").first.wait_for(state="attached")
    assert page.locator(".chart").count() == (1 if count == 1 else count + 1)
    assert page.locator("img").count() == 0
    assert fits_a_phone(page)
