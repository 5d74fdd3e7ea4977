"""Listening on an address, and saying why a socket failed."""

import errno
import os
import socket

from dcn.errors import DcnError, InputError
from dcn.settings.fields import split_address


def listen(address: str, setting: str) -> socket.socket:
    """A listening socket, or an error that names the setting to change."""
    host, port = split_address(address)
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
        family, _, _, _, where = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return socket.create_server(where, family=family, dualstack_ipv6=host == "::")
    except (OSError, ValueError) as error:
        number = getattr(error, "errno", None)
        if number == errno.EADDRINUSE:
            raise InputError(
                f'{setting} = "{address}": the port is in use; is another copy running?'
            ) from None
        if number == errno.EADDRNOTAVAIL:
            raise InputError(f'{setting} = "{address}": not an address of this machine') from None
        raise DcnError(f'{setting} = "{address}": cannot listen: {describe(error)}') from None


def describe(error: Exception) -> str:
    """Why a socket call failed, without the address that Python adds."""
    if isinstance(error, socket.gaierror | UnicodeError):
        return "the host name does not resolve"
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return str(error)
