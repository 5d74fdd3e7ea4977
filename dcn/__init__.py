"""Distributed power apportioning for fleets of PV inverters and batteries.

The public surface is the two commands, their file formats and the HTTP API. The modules of this
package are internal.
"""

__version__ = "0.2.0"
__all__ = ["__version__"]
