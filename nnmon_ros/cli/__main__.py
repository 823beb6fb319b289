"""`python -m nnmon_ros.cli`."""

import sys

from nnmon_ros.cli import main

sys.exit(main())
