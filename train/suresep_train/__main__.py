"""`python -m suresep_train` is `suresep train`."""

import sys

from suresep.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
