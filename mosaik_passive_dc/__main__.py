"""`python -m mosaik_passive_dc` is the command line."""

import sys

from mosaik_passive_dc.cli import main

if __name__ == "__main__":
    sys.exit(main())
