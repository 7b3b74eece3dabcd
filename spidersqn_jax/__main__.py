"""`python -m spidersqn_jax`, the same as the `spidersqn` command."""

import sys

from spidersqn_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
