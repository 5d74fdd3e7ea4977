"""Where the benchmarks find their inputs."""

from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
DATA = CHECKOUT.parent / "shared" / "data"
"""Public records, which are not part of the repository."""
NO_DATA = "not measured: ../shared/data is absent"
