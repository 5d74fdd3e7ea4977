"""The DNP3 outstation, with opendnp3 as the master."""

import contextlib
import math
import queue
import socket
import time

import pytest

from aggregator.service.scada.points import POINTS
from aggregator.service.scada.station import PATIENCE_S as MASTER_PATIENCE_S
from tests.aggregator.support import PATIENCE_S, Service, battery, free_address, stopped, wait_for

dnp = pytest.importorskip("opendnp3", reason="yadnp3 is not installed")
pytest.importorskip("py1815", reason="the dnp3 extra is not installed")

ONLINE, COMM_LOST = 1, 4
INDEX = {point.name: index for index, point in enumerate(POINTS)}


class Readings(dnp.ISOEHandler):
    def __init__(self):
        super().__init__()
        self.values, self.polls = {}, queue.Queue()

    def BeginFragment(self, info):
        self.values = {}

    def Process(self, info, values):
        for each in values:
            quality = each.value.flags.value & (ONLINE | COMM_LOST)
            self.values[type(each.value).__name__, each.index] = (each.value.value, quality)

    def EndFragment(self, info):
        self.polls.put(self.values)


class Master:
    def __init__(self, manager, address, local=1, remote=1024):
        host, port = address.split(":")
        quiet, retry = dnp.LogLevels(0), dnp.ChannelRetry.Default()
        ends = [dnp.IPEndpoint(host, int(port))]
        self._channel = manager.AddTCPClient("tcp", quiet, retry, ends, "127.0.0.1", None)
        config = dnp.MasterStackConfig()
        config.link.LocalAddr, config.link.RemoteAddr = local, remote
        config.master.responseTimeout = dnp.TimeDuration.Seconds(PATIENCE_S)
        self._readings, self._application = Readings(), dnp.IMasterApplication()
        self._master = self._channel.AddMaster("master", self._readings, self._application, config)
        self._master.Enable()
        # The integrity poll with which a master starts.
        self._readings.polls.get(timeout=PATIENCE_S)

    def poll(self, group=None, variation=0, start=0, stop=0):
        readings = self._latest = Readings()
        if group:
            self._master.ScanRange(dnp.GroupVariationID(group, variation), start, stop, readings)
        else:
            self._master.ScanClasses(dnp.ClassField.AllClasses(), readings)
        return readings.polls.get(timeout=PATIENCE_S)

    def start(self, command, index=0, select=False):
        results = queue.Queue()
        operate = self._master.SelectAndOperate if select else self._master.DirectOperate
        operate(command, index, lambda result: results.put([r.status for r in result.to_list()]))
        return lambda: results.get(timeout=PATIENCE_S)[0].name

    def operate(self, *args, **more):
        return self.start(*args, **more)()


@contextlib.contextmanager
def master_of(service, **addresses):
    manager = dnp.DNP3Manager(1)
    try:
        yield Master(manager, service.dnp3, **addresses)
    finally:
        manager.Shutdown()


@pytest.fixture(scope="module")
def service(fleet, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dnp3")
    service = Service(fleet.config(folder, dnp3_listen=free_address(), dnp3_allow=["127.0.0.1"]))
    try:
        service.start()
        wait_for(lambda: service.fleet()["max_kw"])
        yield service
    finally:
        service.close()


@pytest.fixture(scope="module")
def master(service):
    with master_of(service) as master:
        yield master


@pytest.mark.parametrize("select", [False, True])
@pytest.mark.parametrize(
    ("kind", "power_kw"), [("Int16", -120), ("Int32", 250), ("Float32", 20.1), ("Double64", -0.5)]
)
def test_a_master_commands_the_fleet_and_reads_it(service, master, select, kind, power_kw):
    command = getattr(dnp, f"AnalogOutput{kind}")(power_kw)
    assert master.operate(command, select=select) == "SUCCESS"
    entry = service.get("commands")[0]
    assert (entry["source"], entry["command_kw"]) == ("dnp3", power_kw)
    assert (entry["who"], entry["origin"]) == ("master 1", "127.0.0.1")
    wait_for(lambda: master.poll()["Analog", 0] == (pytest.approx(power_kw, abs=0.1), ONLINE))
    assert master.poll()["AnalogOutputStatus", 0] == (pytest.approx(power_kw), ONLINE)


def test_hold_time_alarms_and_release(service, master):
    assert master.operate(dnp.AnalogOutputInt32(90), 1) == "SUCCESS"
    assert master.operate(dnp.AnalogOutputInt32(450)) == "SUCCESS"
    assert service.get("commands")[0]["hold_s"] == pytest.approx(90)
    wait_for(lambda: master.poll()["Binary", 4] == (True, ONLINE))
    ends = master.poll(30, 2, INDEX["min_kw"], INDEX["max_kw"])
    assert list(ends.values()) == [(-300, ONLINE), (400, ONLINE)]

    assert master.operate(dnp.ControlRelayOutputBlock(), select=True) == "SUCCESS"
    assert service.fleet()["command_kw"] is None
    assert master.poll()["Analog", INDEX["command_kw"]] == (0, 0)


@pytest.mark.parametrize("select", [False, True])
@pytest.mark.parametrize(
    ("command", "index", "status"),
    [
        (dnp.AnalogOutputFloat32(-107_613_400), 0, "OUT_OF_RANGE"),
        (dnp.AnalogOutputFloat32(math.nan), 0, "OUT_OF_RANGE"),
        (dnp.AnalogOutputInt32(-1), 1, "OUT_OF_RANGE"),
        (dnp.AnalogOutputInt32(5), 9, "NOT_SUPPORTED"),
        (dnp.ControlRelayOutputBlock(dnp.OperationType.LATCH_OFF), 0, "NOT_SUPPORTED"),
    ],
)
def test_a_wild_control_changes_nothing(service, master, command, index, status, select):
    before = service.fleet()["sequence"]
    assert master.operate(command, index, select=select) == status
    assert service.fleet()["sequence"] == before


def test_a_control_that_waited_out_a_stall_is_not_issued_late(service, master):
    before = service.fleet()["sequence"]
    with stopped(service.process):
        result = master.start(dnp.AnalogOutputInt32(77))
        time.sleep(MASTER_PATIENCE_S + 0.1)
    assert result() == "TOO_MANY_OPS"
    assert service.fleet()["sequence"] == before


@pytest.mark.parametrize(
    ("source", "data"), [("127.0.0.1", b"POST / HTTP/1.1"), ("127.0.0.2", b"")]
)
def test_it_hangs_up_on_a_web_page_and_on_an_unlisted_address(service, source, data):
    host, port = service.dnp3.split(":")
    with socket.create_connection((host, int(port)), PATIENCE_S, (source, 0)) as sock:
        sock.sendall(data)
        with contextlib.suppress(ConnectionResetError):
            assert sock.recv(1) == b""


def test_reactive_power_and_then_a_lost_fleet(new_fleet, new_service, tmp_path):
    fleet = new_fleet({"a": [battery("b", 100) | {"rated_kva": 100}]}).start()
    addresses = {"dnp3_address": 7, "dnp3_master_address": 3}
    service = new_service(fleet.config(tmp_path, dnp3_listen=free_address(), **addresses)).start()
    wait_for(lambda: service.fleet()["max_kw"])
    with master_of(service, local=3, remote=7) as master:
        assert master.operate(dnp.AnalogOutputInt32(30), 2) == "BLOCKED"
        for index, value in ((0, 50), (2, 30), (0, 60)):
            assert master.operate(dnp.AnalogOutputInt32(value), index) == "SUCCESS"
        delivered = ("Analog", INDEX["delivered_kvar"])
        wait_for(lambda: master.poll()[delivered] == (pytest.approx(30, abs=0.5), ONLINE))
        assert master.operate(dnp.ControlRelayOutputBlock(), 1) == "SUCCESS"
        assert (service.fleet()["command_kw"], service.fleet()["reactive_kvar"]) == (60, None)

        fleet.kill()
        wait_for(lambda: master.poll()["Binary", 0] == (True, ONLINE))
        assert master.poll()["Analog", 0] == (0, COMM_LOST)
        assert master.operate(dnp.AnalogOutputInt32(5)) == "DOWNSTREAM_FAIL"
