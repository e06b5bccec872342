"""`python -m gpopinf`."""

import sys

from gpopinf.cli.main import main

sys.exit(main())
