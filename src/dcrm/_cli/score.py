"""`dcrm score`."""

import csv
import io
from argparse import Namespace

import numpy as np

from dcrm._report.saving import check_output
from dcrm._support.atomic import write_text
from dcrm._support.errors import printable
from dcrm.training._score import score


def run(options: Namespace) -> None:
    if options.output is not None:
        check_output(options.output, (".csv",))
    given = {"trust_code": options.trust_code, "device": options.device}
    errors = score(options.run, *options.overrides, **given)
    names = [printable(name) for name in errors]
    width, count = max(map(len, names)), len(errors["rel_l2"])
    print(f"Errors on {count:,} test sample{'s' if count > 1 else ''}, in percent:")
    print(f"{'':{width}}  {'mean':>9}  {'median':>9}  {'worst':>9}")
    for name, values in zip(names, errors.values(), strict=True):
        figures = (f"{100 * summary(values):9.3g}" for summary in (np.mean, np.median, np.max))
        print(f"{name:{width}}", *figures, sep="  ")
    if options.output is not None:
        text = io.StringIO()
        rows = zip(range(count), *(values.tolist() for values in errors.values()), strict=True)
        csv.writer(text, lineterminator="\n").writerows([["sample", *errors], *rows])
        write_text(options.output, text.getvalue())
        print(f"Wrote {options.output}.")
