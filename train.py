"""Train a surrogate: `python train.py method=dcrm case=case3`. The same as `dcrm train`.

The configs are in conf/, and the losses in src/dcrm/methods/. In src/dcrm/training/, _train.py is
the Hydra entry point, _module.py the LightningModule, and _data.py the LightningDataModule.
"""

import sys

from dcrm._cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
