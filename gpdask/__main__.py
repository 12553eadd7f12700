"""``python -m gpdask``."""

import sys

from _gpdask_cli.start import console

if __name__ == "__main__":
    sys.exit(console())
