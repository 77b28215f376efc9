"""`python -m randprox_jax` is the command `randprox-jax`."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
