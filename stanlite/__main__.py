"""`python -m stanlite`."""

import sys

from stanlite.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
