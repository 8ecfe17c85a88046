"""`dcrm inspect`: what dcrm understands of its inputs, with no solve."""

from argparse import Namespace

import numpy as np

from dcrm._cli.options import physics_from, reading_from
from dcrm._files.dataset import Dataset
from dcrm._report.saving import PICTURES, check_output

_LISTED = 8


class _Range:
    """Of a field's values over all batches."""

    def __init__(self) -> None:
        self.distinct, self.missing = np.empty(0), 0

    def add(self, values: np.ndarray) -> None:
        known = values[~np.isnan(values)]
        self.missing += values.size - known.size
        distinct = np.union1d(self.distinct, np.unique(known).astype(float))
        self.distinct = np.delete(distinct, slice(_LISTED, -1))

    def __str__(self) -> str:
        text = ", ".join(f"{value:g}" for value in self.distinct) or "none"
        if len(self.distinct) > _LISTED:
            text = f"from {self.distinct[0]:g} to {self.distinct[-1]:g}"
        return text + (f"; {self.missing:,} missing" if self.missing else "")


def run(options: Namespace) -> None:
    dataset = Dataset(options.inputs, physics_from(options), reading_from(options))
    if options.picture is not None:
        check_output(options.picture, PICTURES)
    print(dataset.account())
    ranges: dict[str, _Range] = {}
    first: dict[str, np.ndarray] = {}
    for index, (_, plan, _, arrays) in enumerate(dataset.batches("optional")):
        fields = {name: v for name, v in arrays.items() if isinstance(v, np.ndarray)}
        for name, values in fields.items():
            ranges.setdefault(name, _Range()).add(values)
        if not index:
            size = plan.grid.size
            for name, values in fields.items():
                planes = enumerate(values[0].astype(float)) if max(values.shape[2:]) > 1 else ()
                first |= {
                    name + (f"[{c}]" if values.shape[1] > 1 else ""): plane for c, plane in planes
                }
    print("Values:")
    for name, found in ranges.items():
        print(f"  {name:<{max(map(len, ranges)) + 2}}{found}")
    if options.picture is not None:
        from dcrm._report.plots import row_figure, save_figure

        save_figure(row_figure(first, size, dataset.placement.unit), options.picture)
