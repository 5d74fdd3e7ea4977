"""One self-contained page of plots about a run. It needs the 'report' extra."""

from importlib.util import find_spec

from dcn.errors import MissingExtraError

if not all(find_spec(name) for name in ("jinja2", "networkx", "numpy", "plotly")):
    raise MissingExtraError("a report", "report")
