"""`torchrun -m elmix.train`: the same as `elmix train`, with ranks that torchrun has started."""

import sys

from elmix.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
