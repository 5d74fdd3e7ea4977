import contextlib
import io
import json
import logging
import os
import threading

import structlog

from dcn.node import logs


class Terminal(io.StringIO):
    def isatty(self):
        return True


def written(stream):
    logs.flush_logs()
    return [json.loads(line) for line in stream.getvalue().splitlines()]


def through(gate, level, **event):
    with contextlib.suppress(structlog.DropEvent):
        return gate(None, level, event)


def test_json_lines_filtered_by_a_level_that_can_change():
    logs.configure_logging("warning", stream=(stream := io.StringIO()))
    log = structlog.get_logger().bind(node="n1")
    log.info("hidden")
    log.warning("link down", peer='a"\nb')
    logs.set_log_level("debug")
    log.debug("shown")
    first, second = written(stream)
    assert first.pop("timestamp").endswith("Z")
    assert first == {"node": "n1", "event": "link down", "peer": 'a"\nb', "level": "warning"}
    assert second["event"] == "shown"


def test_libraries_and_tracebacks_go_the_same_way():
    logs.configure_logging(stream=(stream := io.StringIO()))
    logging.getLogger("library").error("failed %d", 3, exc_info=ValueError("why"))
    [line] = written(stream)
    assert (line["event"], line["logger"], line["level"]) == ("failed 3", "library", "error")
    assert "ValueError: why" in line["exception"]


def test_a_terminal_gets_text_and_no_escape_from_outside(monkeypatch):
    monkeypatch.setenv("NO_COLOR", "1")
    logs.configure_logging(stream=(stream := Terminal()))
    structlog.get_logger().warning("link down", peer="n2", reason="\x1b[2J\nfake")
    logs.flush_logs()
    [line] = stream.getvalue().splitlines()
    assert "link down" in line
    assert "peer=n2" in line
    assert "\x1b" not in line


def test_journald_is_told_each_priority(tmp_path, monkeypatch):
    with open(tmp_path / "journal", "w") as stream:
        stat = os.fstat(stream.fileno())
        monkeypatch.setenv("JOURNAL_STREAM", f"{stat.st_dev}:{stat.st_ino}")
        logs.configure_logging(stream=stream)
        structlog.get_logger().warning("hot")
        logs.flush_logs()
    text = (tmp_path / "journal").read_text()
    assert text.startswith("<4>")
    assert json.loads(text[3:])["event"] == "hot"


def test_a_fault_that_lasts_a_day_is_counted_not_repeated():
    now = 0
    gate, passed = logs.FloodGate(lambda: now), []
    for now in range(86_400):
        if line := through(gate, "warning", event="no answer", device="pv", attempt=now):
            passed.append(line)
    assert len(passed) <= logs.REPEAT_BURST + 86_400 / logs.REPEAT_EVERY_S
    assert sum(1 + line.get("repeats", 0) for line in passed) == passed[-1]["attempt"] + 1
    assert through(gate, "warning", event="no answer", device="battery")


def test_lines_that_never_repeat_are_bounded_too():
    now = 0
    gate = logs.FloodGate(lambda: now)
    passed = [through(gate, "warning", event="refused", reason=str(n)) for n in range(5_000)]
    assert sum(map(bool, passed)) == logs.LINES_BURST
    assert through(gate, "info", event="reloaded", asked=True) == {"event": "reloaded"}
    now = 1
    assert through(gate, "info", event="calm")["lines_dropped"] == 5_000 - logs.LINES_BURST


def test_a_reader_that_has_stalled_does_not_block_logging():
    class Stalled(io.StringIO):
        def write(self, text):
            assert resume.wait(60)
            return super().write(text)

    resume = threading.Event()
    logs.configure_logging("debug", stream=(stream := Stalled()))
    for number in range(5_000):
        structlog.get_logger().debug("line", number=number)
    assert stream.getvalue() == ""
    resume.set()
    assert 0 < len(written(stream)) < 5_000
