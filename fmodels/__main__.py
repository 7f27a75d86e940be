"""`python -m fmodels`."""

import sys

from fmodels.cli import main

if __name__ == "__main__":
    sys.exit(main())
