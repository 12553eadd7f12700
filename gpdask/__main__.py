"""``python -m gpdask``."""

import sys

from gpdask.cli import console

if __name__ == "__main__":
    sys.exit(console())
