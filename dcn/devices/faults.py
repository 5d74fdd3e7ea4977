"""The ways a device can fail. Each message completes a sentence that starts with its address."""

from dcn.errors import DcnError


class DeviceError(DcnError):
    """The device cannot be read or written now."""


class UnreachableError(DeviceError):
    """No connection can be made."""


class SilentError(DeviceError):
    """The request went out and no usable answer came back."""


class RefusedError(DeviceError):
    """The device answered with a MODBUS exception."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code


class NotSunSpecError(DeviceError):
    """It speaks MODBUS, but has no SunSpec marker."""


class BusyError(DeviceError):
    """The device has said for some seconds that it is busy."""


class WrongDeviceError(DeviceError):
    """Another device answers at the address."""


def describe(error: Exception) -> str:
    """Whatever a device provokes, it costs only that device."""
    return str(error) if isinstance(error, DeviceError) else f"failed unexpectedly: {error!r}"
