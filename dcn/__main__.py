"""`python -m dcn`."""

import sys

from dcn.cli import main

sys.exit(main())
