from pathlib import Path

import pytest
import structlog
from hypothesis import settings

from dcn.node.logs import flush_logs

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _default_logging():
    """structlog's settings are the process's, and even `capture_logs` leaves it configured."""
    yield
    flush_logs()
    structlog.reset_defaults()


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public test data, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data in ../shared/data is not here")
    return folder
