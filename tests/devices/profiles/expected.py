"""Each mapped profile's registers, written out from its sources and not from the profile.

Every device shows the same scene: a battery that charges at 1.2 kW and is 55% full, 3.4 kW of PV,
and a site that exports 700 W. It is then asked for -1.5 kW, 2 kW and 0, and released.
"""

import struct
from dataclasses import dataclass, field


def put(address, code, value, low_first=False):
    data = struct.pack(f">{code}", value)
    words = struct.unpack(f">{len(data) // 2}H", data)
    return dict(enumerate(words[::-1] if low_first else words, address))


def text(address, registers, value):
    return put(address, f"{2 * registers}s", value.encode())


@dataclass
class Family:
    holding: dict
    inputs: dict = field(default_factory=dict)
    kw: dict = field(default_factory=dict)
    """By kind."""
    serial: str | None = None
    ac_kw: float | None = None
    charge: dict | None = None
    discharge: dict | None = None
    zero: dict | None = None
    release: dict | None = None
    timer: bool = False


HYBRID = {"battery": -1.2, "pv": 3.4, "meter": 0.7}
BATTERY, METER = {"battery": -1.2}, {"meter": 0.7}
SOLAX_HEAD = dict.fromkeys(range(0x7E, 0x88), 0) | {0x7C: 4, 0x7D: 1, 0x88: 10}

FAMILIES = {
    "sungrow-sh": Family(
        {13049: 3, 13050: 0xCC, 13051: 0},
        {13000: 0b11, 13021: 1200, 13022: 550, 5000: 80}
        | put(5016, "I", 3400, True)
        | put(5600, "i", -700, True)
        | text(4989, 10, "A2350415"),
        HYBRID,
        "A2350415",
        8,
        charge={13049: 2, 13050: 0xAA, 13051: 1500},
        discharge={13049: 2, 13050: 0xBB, 13051: 2000},
        zero={13049: 2, 13050: 0xCC, 13051: 0},
        release={13049: 3, 13050: 0xCC, 13051: 0},
    ),
    "huawei-sun2000-hybrid": Family(
        dict.fromkeys([47083, 47087, 47100, 47247, 47248, 47249, 47250], 0)
        | {47246: 1, 37760: 550}
        | put(37765, "i", 1200)
        | put(37046, "I", 5000)
        | put(37048, "I", 5000)
        | put(32064, "i", 3400)
        | put(37113, "i", 700)
        | put(30073, "I", 8000)
        | text(30015, 10, "HV21"),
        {},
        HYBRID,
        "HV21",
        8,
        charge={47100: 1, 47247: 0, 47248: 1500, 47083: 1, 47246: 0, 47087: 1},
        discharge={47100: 2, 47249: 0, 47250: 2000},
        zero={47100: 2, 47248: 0, 47250: 0},
        release={47100: 0, 47246: 1, 47087: 0},
        timer=True,
    ),
    "goodwe-et": Family(
        {47511: 1, 47512: 0, 37007: 55}
        | put(35182, "i", -1200)
        | put(35105, "I", 2000)
        | put(35109, "I", 1400)
        | put(35113, "I", 0xFFFFFFFF)
        | put(35117, "I", 0)
        | put(36025, "i", 700),
        {},
        HYBRID,
        charge={47511: 11, 47512: 1500},
        discharge={47511: 12, 47512: 2000},
        zero={47511: 8, 47512: 0},
        release={47511: 1, 47512: 0},
    ),
    "victron-multiplus": Family(
        {12: 120, 30: 550, 37: 0},
        {},
        BATTERY,
        charge={37: 1500},
        discharge=put(37, "h", -2000),
        zero={37: 0},
        release={37: 0},
        timer=True,
    ),
    "growatt-vpp": Family(
        {30100: 0, 30407: 0, 30408: 0, 30409: 0, 30410: 1}
        | put(30016, "I", 80_000)
        | text(30001, 15, "GW01"),
        {31217: 55} | put(31200, "i", 12_000) | put(31058, "i", 34_000) | put(31112, "i", -7000),
        HYBRID,
        "GW01",
        8,
        charge={30100: 1, 30407: 1, 30408: 1, 30409: 30, 30410: 1},
        discharge={30407: 1} | put(30409, "h", -40),
        zero={30407: 1, 30409: 0},
        release={30100: 0, 30407: 0, 30409: 0, 30410: 1},
        timer=True,
    ),
    "solis-hybrid": Family(
        {43129: 0, 43135: 0, 43136: 0},
        {33135: 0, 33139: 55}
        | put(33149, "i", 1200)
        | put(33057, "I", 3400)
        | put(33263, "i", 700),
        HYBRID,
        charge={43135: 1, 43136: 150},
        discharge={43135: 2, 43129: 200},
        zero={43135: 1, 43136: 0},
        release={43135: 0},
        timer=True,
    ),
    "solax-hybrid": Family(
        dict.fromkeys(range(0x7C, 0x8B), 77),
        {22: 1200, 28: 55, 10: 2000, 11: 1400} | put(70, "i", 700, True),
        HYBRID,
        charge=SOLAX_HEAD | put(0x89, "i", -1500, True),
        discharge=SOLAX_HEAD | {0x89: 2000, 0x8A: 0},
        zero=SOLAX_HEAD | {0x89: 0, 0x8A: 0},
        release={0x7C: 0},
        timer=True,
    ),
    "foxess-h3-smart": Family(
        dict.fromkeys([*range(46001, 46005), *range(39283, 39287)], 0)
        | {37612: 55}
        | put(39237, "i", -1200)
        | put(39279, "i", 2000)
        | put(39281, "i", 1400)
        | put(38814, "i", 7000)
        | text(30016, 16, "60HJ"),
        {},
        {"battery": 2.2, "meter": 0.7},
        "60HJ",
        charge={46001: 1, 46002: 60} | put(46003, "i", -1500),
        discharge={46001: 1, 46003: 0, 46004: 2000},
        zero={46001: 1, 46004: 0},
        release={46001: 0},
        timer=True,
    ),
    "kostal-plenticore": Family(
        {1034: 0, 1035: 0}
        | put(582, "h", -1200)
        | put(210, "f", 55, True)
        | put(1038, "f", 5000, True)
        | put(1040, "f", 5000, True),
        {},
        BATTERY,
        charge=put(1034, "f", -1500, True),
        discharge={1034: 0, 1035: 0x44FA},
        zero={1034: 0, 1035: 0},
        release={1034: 0, 1035: 0},
        timer=True,
    ),
    "sigenergy-sigenstor": Family(
        {40029: 0, 40031: 2} | put(40032, "I", 4000) | put(40034, "I", 0xFFFFFFFF),
        {30014: 550}
        | put(30037, "i", 1200)
        | put(30035, "i", 3400)
        | put(30005, "i", -700)
        | put(30010, "I", 8000),
        HYBRID,
        None,
        8,
        charge={40029: 1, 40031: 4, 40032: 0, 40033: 1500},
        discharge={40029: 1, 40031: 6, 40034: 0, 40035: 2000},
        zero={40029: 1, 40031: 1},
        release={40029: 0, 40033: 4000, 40034: 0xFFFF, 40035: 0xFFFF},
    ),
    "sma-sunny-island": Family(
        dict.fromkeys(range(40149, 40153), 0)
        | put(30775, "i", -1200)
        | put(30845, "I", 55)
        | put(30057, "I", 1_260_000_001),
        {},
        BATTERY,
        "1260000001",
        charge={40151: 0, 40152: 802} | put(40149, "i", -1500),
        discharge={40149: 0, 40150: 2000, 40152: 802},
        zero={40150: 0, 40152: 802},
        release={40150: 0, 40152: 803},
        timer=True,
    ),
    "marstek-venus-e": Family(
        {42000: 21947, 42010: 0, 42020: 0, 42021: 0, 32104: 55}
        | put(32202, "i", -1200)
        | text(31200, 10, "VE01"),
        {},
        BATTERY,
        "VE01",
        charge={42000: 21930, 42010: 1, 42020: 1500},
        discharge={42000: 21930, 42010: 2, 42021: 2000},
        zero={42000: 21930, 42010: 0, 42020: 0, 42021: 0},
        release={42000: 21947, 42010: 0},
    ),
    "solaredge-pv": Family(
        {40083: 3400, 40084: 0, 61441: 100} | text(40052, 16, "7E12"),
        {},
        {"pv": 3.4},
        "7E12",
        charge={61441: 0},
        discharge={61441: 40},
        zero={61441: 0},
        release={61441: 100},
    ),
    "eastron-sdm630": Family(put(0xFC00, "I", 2100), put(0x34, "f", -700), METER, "2100"),
    "eastron-sdm120": Family({}, put(0x0C, "f", -700), METER),
    "carlo-gavazzi-em24": Family({}, put(0x28, "i", -7000, True), METER),
    "abb-b-series": Family(put(0x5B14, "i", -70_000) | put(0x8900, "I", 44), {}, METER, "44"),
}
