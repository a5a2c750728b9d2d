"""python -m ivqte"""

import sys

from ivqte.cli import main

if __name__ == "__main__":
    sys.exit(main())
