import pytest

from dcn.files.series.profiles import ProfileSettings, load_irradiance, load_profile
from dcn.files.series.reader import read_series
from dcn.files.series.signal import SignalSettings, load_signal

LOADERS = {
    "series": read_series,
    "sun": lambda path, **options: load_irradiance(ProfileSettings(file=path, **options)),
    "load": lambda path, **options: load_profile(ProfileSettings(file=path, **options)),
    "signal": lambda path, **options: load_signal(SignalSettings(file=path, **options)),
}


@pytest.fixture
def read(tmp_path):
    """Writes text, bytes or a workbook to a file, and reads it as one kind of record."""

    def read(content, kind="series", **options):
        path = tmp_path / "record.csv"
        if hasattr(content, "save"):
            content.save(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return LOADERS[kind](path, **options)

    return read
