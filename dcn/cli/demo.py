"""`dcn demo`: the paper's fleet meets a command, live."""

import argparse

from dcn.errors import DcnError
from dcn.fleet.examples import example_path
from dcn.fleet.load import load_scenario
from dcn.node import loop
from dcn.node.logs import configure_logging
from dcn.testbed.demo.run import step_live, step_virtual
from dcn.testbed.demo.text import approach, comparison
from dcn.testbed.live.progress import status_line
from dcn.units import format_power

_EXAMPLES = """examples:
  dcn demo

It takes a minute or two, and uses only loopback. To send commands of your own:
  dcn init paper my-fleet
  dcn up my-fleet/fleet.toml --dir run
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLES


def run(args: argparse.Namespace) -> int:
    case = example_path("paper") / "case-1.toml"
    tree = load_scenario(case, weights="tree")
    from_kw, to_kw = (event.command_kw for event in tree.events if event.command_kw is not None)
    low_ms, high_ms = tree.link_delay_ms
    step = f"from {format_power(from_kw)} to {format_power(to_kw)}"
    configure_logging("error")

    _show(
        f"The paper's fleet: {len(tree.fleet.nodes)} nodes and {len(tree.fleet.devices)} simulated "
        f"SunSpec inverters, on {len(tree.fleet.links)} links",
        f"of {low_ms:g} to {high_ms:g} ms. The aggregator steps its command {step}.",
        "",
        "Tree weights, live on WebSockets and MODBUS:",
    )
    with status_line() as say:
        live = loop.run(step_live(tree, from_kw, to_kw, say))
    assert live.read_back_kw is not None
    _show(*approach(live), "", "The paper's uniform weights, in virtual time:")

    # Only now, with the live fleet gone, so that neither run takes CPU time from the other.
    with status_line() as say:
        virtual = step_virtual(load_scenario(case, weights="uniform"), from_kw, to_kw, say)
    _show(*approach(virtual), "", *comparison(live, virtual))
    if abs(live.read_back_kw - to_kw) > tree.fleet.protocol.tolerance * to_kw:
        raise DcnError(f"the inverters give {format_power(live.read_back_kw)}, not the command")
    return 0


def _show(*lines: str) -> None:
    print("\n".join(lines), flush=True)
