"""Train the surrogates that ship with dcrm, from conf/experiment/builtin_*.yaml, without labels."""

import dataclasses
import sys
import tempfile
from pathlib import Path

from dcrm._api import storage
from dcrm._api.setting import Setting
from dcrm._report.run_folder import RunFolder
from scripts.measuring import train

if __name__ == "__main__":
    for name in sys.argv[1:] or storage.SHIPPED:
        with tempfile.TemporaryDirectory() as folder:
            run = train(RunFolder(Path(folder)), [f"experiment=builtin_{name}"])
            operator, support = storage.load(run.path, trust_code=False)
        # They are for any problem, so nothing of their training's set-up is expected of an input.
        general = dataclasses.replace(support, setting=Setting({}))
        storage.save(path := storage.SHIPPED_FOLDER / f"{name}.safetensors", operator, general)
        print(f"Wrote {path}.")
