"""The aggregator: a separate process that commands a fleet and learns only its totals.

`Client` is its Python API, and the only public name here.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from aggregator.client import Client

__all__ = ["Client"]


def __getattr__(name: str) -> object:
    # Imported when asked for, so that `aggregator --help` and `score` stay quick.
    if name != "Client":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from aggregator.client import Client

    return Client
