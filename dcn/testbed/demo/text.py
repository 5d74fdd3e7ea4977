"""What the demo prints."""

from bisect import bisect_right

from dcn.testbed.demo.run import Outcome
from dcn.testbed.results.summary_text import NOTHING, aligned, kilowatts, seconds

_ROWS = 12
_BAR = 40
_OVERSHOOT = 12


def approach(outcome: Outcome) -> list[str]:
    """The total over time, as bars. A line marks the command."""
    figures, total = outcome.figures, outcome.total
    command_kw = figures.command_kw
    assert command_kw
    changes_s = total.times_s[bisect_right(total.times_s, figures.at_s) :]
    span_s = changes_s[-1] - figures.at_s if changes_s else 0.0
    lines = []
    for row in range(_ROWS + 1):
        after_s = span_s * row / _ROWS
        # The last row is the last change itself, whatever the rounding.
        kw = total.at(figures.at_s + after_s) if row < _ROWS else figures.delivered_kw
        bar = "#" * min(round(_BAR * kw / command_kw), _BAR + _OVERSHOOT)
        bar = f"{bar[:_BAR]:<{_BAR}}|{bar[_BAR:]}"
        lines.append(f"  {seconds(after_s):>8}  {kilowatts(kw):>10}  {bar}")
    return lines


def comparison(live: Outcome, virtual: Outcome) -> list[str]:
    def column(title: str, outcome: Outcome) -> list[str]:
        figures, read_kw = outcome.figures, outcome.read_back_kw
        return [
            title,
            seconds(figures.first_response_s),
            seconds(figures.settling_s),
            seconds(figures.termination_s),
            f"{outcome.messages:,}",
            kilowatts(figures.delivered_kw),
            NOTHING if read_kw is None else kilowatts(read_kw),
        ]

    names = ["", "First response", "Settling time (5%)", "Consensus ended", "Messages"]
    names += ["Power delivered", "Read back over MODBUS"]
    columns = (names, column("Tree, live", live), column("Uniform, virtual time", virtual))
    return aligned([list(row) for row in zip(*columns, strict=True)], names=1)
