"""`python -m nashgrid` is the command line."""

import sys

from nashgrid.studies.cli import main

if __name__ == "__main__":
    sys.exit(main())
