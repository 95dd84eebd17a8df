"""The command line, as `python -m distpolar`."""

import sys

from distpolar.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
