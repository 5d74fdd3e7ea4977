"""One node's devices: offers, setpoints, storage, sunshine and limits."""

from dcn.protocol.site.model import DeviceSpec, DeviceStatus, Reading, SiteLimits
from dcn.protocol.site.site import Site

__all__ = ["DeviceSpec", "DeviceStatus", "Reading", "Site", "SiteLimits"]
