"""``python -m gpdask``."""

import sys

from gpdask.cli import main

if __name__ == "__main__":
    sys.exit(main())
