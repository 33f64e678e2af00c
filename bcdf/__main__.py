import sys

from bcdf.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
