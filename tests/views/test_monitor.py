import http.client
import json
import os
import re

import numpy as np
import pytest
import zmq

from sdr_cr.views.pattern import ANGLES_DEG, pattern_db
from tests.bands import band, write_capture
from tests.support import free_endpoint, started, wait_until
from tests.views.browser import clean_page

MARKUP = "<img src=x onerror=alert(1)>"
PLOTS = (
    "energy",
    "spectrum",
    "waterfall",
    "power",
    "eigenvalues",
    "weights",
    "rate",
    "outage",
    "latency",
    "pattern",
)


def plotted(page):
    script = "id => JSON.stringify((document.getElementById(id).data ?? []).map(t => t.z ?? t.y))"
    return {name: page.evaluate(script, name) for name in PLOTS}


def get(port, path, **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=20)
    connection.request("GET", path, headers=headers)
    with connection.getresponse() as response:
        return response.status, response.read()


@pytest.mark.slow
def test_the_page_follows_a_run_its_death_and_the_next_run(tmp_path):
    endpoint = free_endpoint()
    with started("monitor", endpoint, "--port", 0, "--no-browser") as monitor, clean_page() as page:
        page.goto(monitor.stdout.readline().split()[-1])
        page.wait_for_selector("text=Waiting for a receiver")
        with started(
            "demo", "--publish", endpoint, "--frames", 100_000, "--set", "source.rate_hz=2e5"
        ):
            page.wait_for_selector("body[data-state=running]")
            wait_until(lambda: all(re.search(r"\d", data) for data in plotted(page).values()))
            before = plotted(page)
            wait_until(lambda: all(data != before[name] for name, data in plotted(page).items()))
            titles = page.locator(".xtitle, .ytitle, .y2title").all_text_contents()
            assert len(titles) == 22
            assert all(title == "Channel" or title.endswith(")") for title in titles)
        page.wait_for_selector("body[data-state=quiet]")
        assert "gone quiet" in page.inner_text("#state")

        clipping = np.clip((40 * band([1, 0] * 400)).view(float), -1, 1).view(complex)
        replay = write_capture(tmp_path / f"{MARKUP}.cf32", clipping)
        slow = ("--rate", "2e4", "--set", "frame.duration_s=0.05", "--realtime")
        with started(*replay, *slow, "--publish", endpoint):
            page.wait_for_selector("body[data-state=running]")
            page.wait_for_selector("#notes >> text=clipped")
            assert MARKUP in page.inner_text("#source")
            assert page.locator("img").count() == 0
            assert plotted(page)["pattern"] == "[]"


def test_the_server_shrugs_off_garbage_and_foreign_names():
    with zmq.Context() as context, context.socket(zmq.XPUB) as garbage:
        garbage.linger, garbage.rcvtimeo = 0, 90_000
        endpoint = f"tcp://127.0.0.1:{garbage.bind_to_random_port('tcp://127.0.0.1')}"
        with started("monitor", endpoint, "--port", 0, "--no-browser") as monitor:
            port = int(monitor.stdout.readline().strip("/\n").split(":")[-1])
            assert garbage.recv() == b"\x01status "
            for body in (b"", b"{}", b"\xff", b"[" * 100_000):
                garbage.send(b"status " + body)
            assert get(port, "/state", Host="rebound.invalid")[0] == 403
            assert get(port, "/../../LICENSE")[0] == 404
            assert json.loads(get(port, "/state")[1])["state"] == "absent"
            monitor.terminate()
            assert monitor.communicate(timeout=20) == ("", "")


def test_one_flag_on_demo_opens_it(tmp_path):
    (browser := tmp_path / "browser").write_text(f'#!/bin/sh\necho "$1" > {tmp_path}/url\n')
    browser.chmod(0o755)
    with started("demo", "--monitor", env=os.environ | {"BROWSER": str(browser)}) as demo:
        url = wait_until(lambda: (tmp_path / "url").exists() and (tmp_path / "url").read_text())
        port = int(url.strip("/\n").split(":")[-1])
        wait_until(lambda: json.loads(get(port, "/state")[1])["state"] == "running")
        demo.terminate()
        assert "frames" in demo.communicate(timeout=30)[0]  # so the monitor has ended too


def test_the_pattern_points_at_a_plane_wave_through_uneven_channels():
    response = np.array([1, 0.5j, -2, 1j])
    heard = response * np.exp(2j * np.pi * 0.4 * np.arange(4) * np.sin(np.radians(25)))
    pairs = [np.column_stack([x.real, x.imag]).tolist() for x in (heard, response)]
    assert ANGLES_DEG[pattern_db(*pairs, 0.4).argmax()] == 25
