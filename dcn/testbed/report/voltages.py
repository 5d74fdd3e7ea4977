"""The plots of the feeder."""

from dcn.testbed.feeder.result import RANGE_A_PU, FeederCase, FeederResult
from dcn.testbed.report.lines import AMBER, BLUE, GREY, VIOLET, Json, level, line, timed


def substation(feeder: FeederResult) -> Json:
    data = [
        line(name, feeder.times_s, case.substation_kw, colour)
        for name, case, colour in _coloured(feeder)
    ]
    return timed(data, "Substation, kW")


def extremes(feeder: FeederResult) -> Json:
    data: list[Json] = []
    for name, case, colour in _coloured(feeder):
        data += [
            line(name, feeder.times_s, case.highest_pu, colour) | {"legendgroup": name},
            line(name, feeder.times_s, case.lowest_pu, colour)
            | {"legendgroup": name, "showlegend": False},
        ]
    data[-1] |= {"fill": "tonexty", "fillcolor": BLUE + "14"}
    low, high = (level(limit_pu, "ANSI C84.1 Range A") for limit_pu in RANGE_A_PU)
    plot = timed(data, "Highest and lowest bus, pu", shapes=[low, high | {"showlegend": False}])
    seen_pu = [*RANGE_A_PU, *(pu for each in data for pu in each["y"])]
    plot["layout"]["yaxis"] |= {
        "range": [min(seen_pu) - 0.008, max(seen_pu) + 0.008],
        "tickformat": ".2f",
        "hoverformat": ".4f",
    }
    return plot


def _coloured(feeder: FeederResult) -> list[tuple[str, FeederCase, str]]:
    colours = (GREY, AMBER, VIOLET, BLUE) if feeder.without_vars else (GREY, AMBER, BLUE)
    return [(*case, colour) for case, colour in zip(feeder.cases().items(), colours, strict=True)]
