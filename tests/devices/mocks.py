"""SunSpec devices made of plain registers, for faults that the simulated inverters do not have."""

from dcn.devices.sunspec.model import END_ID, MARKER, Model
from dcn.plant.modbus import ILLEGAL_ADDRESS, RefusalError, WireFaults

LIMIT = {"WMaxLimPct_SF": -2, "WMaxLimPct": 100, "WMaxLim_Ena": 0}
TIMED_LIMIT = LIMIT | {"WMaxLimPct_WinTms": 0, "WMaxLimPct_RvrtTms": 0, "WMaxLimPct_RmpTms": 0}
LIMIT_704 = {"WMaxLimPct_SF": -1, "WMaxLimPct": 100, "WMaxLimPctEna": 0, "WMaxLimPctRvrt": 0}
LIMIT_704 |= {"WMaxLimPctEnaRvrt": 0, "WMaxLimPctRvrtTms": 0}
WATTS = {"WSet_SF": 0, "WSetEna": 0, "WSetMod": 1, "WSet": 0}
TIMED_WATTS = WATTS | {"WSetRvrt": 0, "WSetEnaRvrt": 0, "WSetRvrtTms": 0}
WINDOW = {"WChaMax_SF": 0, "WChaMax": 5000, "InOutWRte_SF": -2, "OutWRte": 100, "InWRte": 100}
WINDOW |= {"StorCtl_Mod": 0, "ChaGriSet": 0, "ChaState_SF": 0, "ChaState": 50}
WINDOW |= {"InOutWRte_WinTms": 0, "InOutWRte_RvrtTms": 0, "InOutWRte_RmpTms": 0}


class Device:
    """`gate(names, values)` may raise RefusalError. `values` is None for a read."""

    def __init__(self, models, maker="Mock", serial="A1"):
        self.wire, self.models, self.written, self.states = WireFaults(), {}, [], []
        self.gate = lambda names, values: None
        self.end = 40_000 + len(MARKER)
        for model_id, values in ({1: {"Mn": maker, "SN": serial}} | models).items():
            self.models[model_id] = model = Model.blank(model_id, self.end)
            self.end += len(model.words)
            self.put(model_id, **values)

    def put(self, model_id, **values):
        for name, value in values.items():
            self.models[model_id].set(name, value)

    def get(self, model_id, *names):
        values = tuple(self.models[model_id].value(name) for name in names)
        return values if len(values) > 1 else values[0]

    def dump(self, *model_ids):
        return [self.models[each].words.copy() for each in model_ids]

    def tick(self):
        """Work out its measurements."""

    def read(self, function, address, count):
        self.tick()
        self.gate(self._names(address, count), None)
        words = [*MARKER, *(w for model in self.models.values() for w in model.words), END_ID, 0]
        if not 40_000 <= address <= 40_000 + len(words) - count:
            raise RefusalError(ILLEGAL_ADDRESS)
        return words[address - 40_000 :][:count]

    def write(self, address, words):
        model = [each for each in self.models.values() if each.address <= address][-1]
        trial = Model(model.id, model.address, model.length)
        trial.words = model.words.copy()
        trial.words[address - model.address : address - model.address + len(words)] = words
        names = self._names(address, len(words))
        self.gate(names, {name: trial.value(name) for name in names})
        model.words = trial.words
        self.written.append(names)
        self.states.append(self.tick())

    def _names(self, address, count):
        return [
            name
            for model in self.models.values()
            for name, point in model.points.items()
            if address < model.address + point.offset + point.size
            and model.address + point.offset < address + count
        ]


class Pv(Device):
    """Rated at 10 kW, with a limit in model 123 or 704."""

    def __init__(self, limit=TIMED_LIMIT, more=None, sun_w=9000, **names):
        self.control = 123 if "WMaxLim_Ena" in limit else 704
        self.enable = "WMaxLim_Ena" if self.control == 123 else "WMaxLimPctEna"
        self.sun_w = sun_w
        models = {103: {"W_SF": 0, "W": 0, "St": 4}, 121: {"WMax_SF": 0, "WMax": 10_000}}
        super().__init__(models | {self.control: limit} | (more or {}), **names)

    def limit_w(self):
        enabled, percent = self.get(self.control, self.enable, "WMaxLimPct")
        return percent * 100 if enabled else 10_000

    def tick(self):
        self.put(103, W=(power_w := min(self.sun_w, self.limit_w())))
        return power_w


class Battery(Device):
    """Rated at 5 kW, with a setpoint in model 704."""

    def __init__(self, watts=TIMED_WATTS, more=None, **names):
        models = {701: {"W_SF": 0, "W": 0}, 704: watts, 713: {"Pct_SF": 0, "SoC": 50}}
        super().__init__(models | (more or {}), **names)

    def tick(self):
        enabled, power_w = self.get(704, "WSetEna", "WSet")
        self.put(701, W=(power_w := power_w if enabled else 0))
        return power_w


class Hybrid(Pv):
    """One AC power and one AC limit, with the battery in modules 3 and 4 of model 160."""

    def __init__(self, sun_w=3000, limit=TIMED_LIMIT, window=WINDOW, maker="Fronius"):
        labels = ("MPPT 1", "MPPT 2", "StCha 3", "StDisCha 4")
        modules = {f"module{n}.IDStr": label for n, label in enumerate(labels, 1)}
        super().__init__(limit, {124: window, 160: {"DCW_SF": 0} | modules}, sun_w, maker=maker)
        self.battery_w = 0

    def tick(self):
        mode, out, into = self.get(124, "StorCtl_Mod", "OutWRte", "InWRte")
        assert out + into >= 0, "the window is inside out"
        least, most = -into if int(mode) & 1 else -100, out if int(mode) & 2 else 100
        self.battery_w = battery_w = 50 * min(max(0, least), most)
        ac_w = min(self.sun_w + battery_w, self.limit_w())
        self.put(103, W=ac_w)
        powers = (max(ac_w - battery_w, 0), 0, max(-battery_w, 0), max(battery_w, 0))
        self.put(160, **{f"module{n}.DCW": w for n, w in enumerate(powers, 1)})
        return ac_w


def refusing(code, when):
    """A gate that refuses the writes whose values `when` holds for."""

    def gate(names, values):
        if values is not None and when(values):
            raise RefusalError(code)

    return gate
