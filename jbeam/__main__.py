"""`python -m jbeam` is the `jbeam` command."""

import sys

from jbeam.cli import main

if __name__ == "__main__":
    sys.exit(main())
