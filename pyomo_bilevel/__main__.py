"""python -m pyomo_bilevel FILE"""

import sys

from .plugins.command import main

if __name__ == "__main__":
    sys.exit(main())
