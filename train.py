"""Train a surrogate: `python train.py method=dcrm case=case3`. The same as `dcrm train`."""

import sys

from dcrm._cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
