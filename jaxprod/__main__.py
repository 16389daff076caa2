"""`python -m jaxprod`."""

import sys

from jaxprod.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
