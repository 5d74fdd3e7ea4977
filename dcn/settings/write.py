"""Settings as the TOML that loads them again."""

from dcn.files.toml_file import dumps
from dcn.settings.aggregator import AggregatorSettings
from dcn.settings.node import NodeSettings


def to_toml(settings: NodeSettings | AggregatorSettings) -> str:
    """The file that loads as these settings. Defaults are left out; paths are written as given."""
    return dumps({"version": settings.version} | settings.model_dump(exclude_defaults=True))
