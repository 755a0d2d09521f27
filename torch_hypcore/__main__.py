"""`python -m torch_hypcore`, which is the `hypcore` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
