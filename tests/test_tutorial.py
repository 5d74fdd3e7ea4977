"""The tutorial's commands, as the page gives them, print what the page shows."""

import contextlib
import csv
import os
import re
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest

PAGE = Path(__file__).resolve().parents[1] / "docs/tutorial.md"
STEP = re.compile(r"```sh\n(.*?)```\n(?:```text\n(.*?)```)?", re.DOTALL)
ENVIRONMENT = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}


def shape(text):
    """Times, ports and the last watt differ from run to run, so the test checks figures apart."""
    return [" ".join(re.sub(r"\d+(\.\d+)?", "0", line).split()) for line in text.splitlines()]


def run(commands, folder):
    """What the commands print, and the folder that they end in."""
    script = ["sh", "-e", "-c", f"{commands}pwd"]
    result = subprocess.run(script, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
    assert result.returncode == 0, commands + result.stdout + result.stderr
    printed, _, last = result.stdout.rstrip().rpartition("\n")
    return printed, last


def leave_running(command, folder, stack):
    process = subprocess.Popen(
        ["sh", "-c", f"exec {command}"], cwd=folder, env=ENVIRONMENT, stdout=subprocess.PIPE
    )
    stack.enter_context(process)
    stack.callback(process.terminate)
    return process.stdout.readline().decode()


def test_the_tutorial_from_init_to_bundles(tmp_path):
    folder, everything = tmp_path, ""
    with contextlib.ExitStack() as stack:
        for commands, shown in STEP.findall(PAGE.read_text()):
            if commands.startswith("dcn up"):
                printed = leave_running(commands, folder, stack)
            else:
                printed, folder = run(commands, folder)
            assert set(shape(shown)) <= set(shape(printed)), printed
            everything += printed + "\n"
        [page] = re.findall(r"live page at (\S+)", everything)
        browser = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with browser.open(page, timeout=60) as response:
            assert b"<html" in response.read()

    assert everything.count("-17 kW to 48 kW") >= 2
    [delivered_kw] = re.findall(r"^Delivered +(\S+) kW", everything, re.MULTILINE)
    assert float(delivered_kw) == pytest.approx(20, abs=0.5)
    with (tmp_path / "my-fleet/run/record.csv").open() as file:
        followed_kw = [float(row["delivered_kw"] or 20) for row in csv.DictReader(file)]
    assert 9 < min(followed_kw) < 16 < 24 < max(followed_kw) < 31
    assert (tmp_path / "my-fleet/report.html").stat().st_size
    assert (tmp_path / "my-fleet/out/nodes/barn/install.sh").exists()
