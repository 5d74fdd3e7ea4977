"""Virtual-time and live runs, the fault simulation, the feeder and reports.

`simulate` and its `Run` are the public names. They load on first use, so that a process that needs
one part of the testbed does not pay for the rest.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dcn.testbed.api import Run, simulate

__all__ = ["Run", "simulate"]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from dcn.testbed import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
