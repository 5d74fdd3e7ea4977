from dataclasses import replace

from structlog.testing import capture_logs

from dcn.node.device_log import DeviceLog
from dcn.protocol.site import DeviceStatus

READY = DeviceStatus("pv", "pv", "ok", None, 3.0, 0.0, 3.0, None, False, False)


def test_each_change_is_logged_once_and_sleep_is_no_alarm():
    errors = []
    with capture_logs() as lines:
        log = DeviceLog("n1", errors.append)
        for state, error in [
            ("ok", {}),
            ("ignoring", {}),
            ("silent", {"pv": "host:502 does not answer"}),
            ("lost", {"pv": "host:502 does not answer"}),
            ("asleep", {}),
            ("ok", {}),
        ]:
            for _ in range(50):
                log.look([replace(READY, state=state)], error)
    assert [(line["log_level"], line["event"].split(":")[0]) for line in lines] == [
        ("warning", "no reversion timer"),
        ("info", "device ready"),
        ("warning", "device fault"),
        ("warning", "device fault"),
        ("info", "device asleep"),
        ("info", "device ready"),
    ]
    assert errors[-1] == "device pv: host:502 does not answer"
