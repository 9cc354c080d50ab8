"""`python -m spde2` is the `spde2` command."""

import sys

from spde2.cli import main

sys.exit(main())
