"""The loop closed on EPRI's model of an IEEE 1547 inverter, which owes nothing to ours."""

import pytest
from pytest import approx

from dcn.protocol.site import Reading
from tests.protocol.site.bench import TICKS_PER_S, Bench, battery, pv, totals

opender = pytest.importorskip("opender")

RATED_KW, SUN_KW = 100, 90


class Der:
    """In the place of a Plant: PV with the model's defaults, which take 15 s over a limit."""

    def __init__(self, tells_sun):
        self.model, self.now = opender.DER_PV(), 0.0
        self.sun_kw = SUN_KW if tells_sun else None
        self.step()

    def step(self):
        self.model.update_der_input(v_pu=1, f=60, p_dc_kw=SUN_KW)
        self.model.run()

    def write(self, power_kw, lease_s, now):
        self.model.der_file.AP_LIMIT_ENABLE = power_kw is not None
        self.model.der_file.AP_LIMIT = (power_kw or 0) / RATED_KW

    def read(self, now):
        while self.now < now:
            self.now += 1 / TICKS_PER_S
            self.step()
        return Reading(float(self.model.p_out_kw), self.sun_kw)


@pytest.mark.parametrize("tells_sun", [True, False])
def test_a_battery_covers_for_an_ieee_1547_inverter_and_hands_back(monkeypatch, tells_sun):
    monkeypatch.setattr(opender.DER, "t_s", 1 / TICKS_PER_S)
    bench = Bench([pv(kw=RATED_KW)], [battery(kw=100)], sharing="proportional", sun=900)
    bench.plants["pv"] = Der(tells_sun)
    bench.run(2)
    # The model takes its first limit at once, so the node first learns what it must then unlearn.
    bench.serve(161, 10)
    for command_kw in (-42, 132, -13):
        share_kw = SUN_KW * (command_kw + 100) / (SUN_KW + 200)
        history = bench.serve(command_kw, 35)
        # Alone, it is still far from its share when the total is already there.
        assert abs(history[3 * TICKS_PER_S]["pv"] - share_kw) > 10
        covered = totals(history[4 * TICKS_PER_S :])
        assert covered == approx([command_kw] * len(covered), abs=5)
        assert (bench.output("pv"), bench.total()) == approx((share_kw, command_kw), abs=0.5)
        assert bench.status("pv").state == "ok"
