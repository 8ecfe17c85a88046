"""A case's training, validation and test samples, where the last may come from a file apart."""

import os
from collections.abc import Collection
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np

from dcrm._api.setting import Setting
from dcrm._files.stream import Samples
from dcrm._support.errors import InputError
from dcrm.cases._base import SPLITS, Source, Split
from dcrm.cases._files import Files, digests_of


def splits_of(
    case: Source,
    seed: int,
    test_path: str | os.PathLike[str] | None = None,
    wanted: Collection[Split] = SPLITS,
    setting: Setting | None = None,
) -> dict[Split, list[Samples]]:
    """Return the wanted splits. With a `test_path`, all samples there are the test set.

    What they leave out is as in the `setting`, or by default as in all the training samples.
    """
    if test_path is None:
        return case._splits(seed, wanted)
    if not isinstance(case, Files):
        test_files = Files(path=Path(test_path), physics=case.physics)
    elif case.test_samples is None:
        test_files = replace(case, path=Path(test_path))
    else:
        raise InputError("All of case.test_path is tested on. Leave case.test_samples out.")
    others = [split for split in wanted if split != "test"]
    splits = case._splits(seed, others) if others else {}
    if "train" in splits:
        batches = (batch for group in splits["train"] for batch in group.batches())
        setting = reduce(Setting.shared_with, (Setting.of(case.physics, b) for b in batches))
    try:
        tests, test_digests = test_files._read(setting)
    except InputError as error:
        if isinstance(case, Files) or "case.read" not in str(error):
            raise
        raise InputError(f"{error} Only case=files has case.read, so use dcrm's names.") from None

    if isinstance(case, Files):
        parts = (part for split in others for group in splits[split] for part in group.batches())
        seen = [digest for part in parts for digest in digests_of(part)]
        if repeats := int(np.isin(test_digests, seen).sum()):
            raise InputError(
                f"{repeats:,} of the inputs in {test_path} are in {case.path} too, so the errors "
                "on those would be no independent measure. Remove them from either."
            )
    return splits | {"test": tests}
