"""``python -m shardstrap``."""

import sys

from shardstrap.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
