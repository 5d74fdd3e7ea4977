"""What the service and the command line both work out from aggregator.toml."""

import hashlib
import json
import re
from pathlib import Path

from dcn.errors import InputError
from dcn.settings.aggregator import AggregatorSettings

API_REVISION = 2
"""Release 0.1 had no number. 2 has schedules, reactive power and `if_sequence`."""
MAKE_TOKEN = "python3 -c 'import secrets; print(secrets.token_urlsafe())'"


def fleet_id(settings: AggregatorSettings) -> str:
    """Tells one fleet from another, since two files may name the same port or journal."""
    nodes = sorted((node.id, node.address) for node in settings.command_nodes)
    return hashlib.sha256(json.dumps(nodes).encode()).hexdigest()[:16]


def journal_path(settings: AggregatorSettings, config: Path) -> Path:
    return settings.service.journal or config.parent / "journal.sqlite"


def read_token(path: Path) -> str:
    try:
        with path.open("rb") as file:
            token = file.read(1024).decode("utf-8-sig", errors="replace").strip()
    except OSError as error:
        raise InputError(f"{path}: cannot read the service's token: {error.strerror}") from None
    if not re.fullmatch(r"[!-~]{16,512}", token):
        raise InputError(
            f"{path}: a token is one line of 16 to 512 visible ASCII characters; "
            f"make one with {MAKE_TOKEN}"
        )
    return token
