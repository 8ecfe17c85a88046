"""`dcrm evaluate` and `dcrm study`."""

import csv
import io
import sys
from argparse import Namespace

import numpy as np

from dcrm._api.reduced import FamilySurrogate
from dcrm._api.storage import FAMILY_VERSION, read
from dcrm._batch.table import as_text
from dcrm._cli.batch import UNCONVERGED
from dcrm._files.options import Reading
from dcrm._files.parameters import read_parameters
from dcrm._report.saving import check_output
from dcrm._support.atomic import write_text
from dcrm._support.errors import InputError
from dcrm._support.ownership import protect


def _surrogate(options: Namespace, trusted: bool) -> FamilySurrogate:
    if read(options.run, tensors=False)[0]["format_version"] != FAMILY_VERSION:
        raise InputError(
            f"{options.run} takes fields. Use dcrm predict, or train with model=modes."
        )
    return FamilySurrogate.read(options.run, trusted)


def evaluate(options: Namespace) -> None:
    protect([options.table])
    if options.output:
        check_output(options.output, (".csv",))
    model = _surrogate(options, trusted=False)
    names = model._model.space.names
    given = read_parameters(options.table, names, Reading(decimal=options.decimal))
    columns = [(k, v if k in names else [as_text(str(cell)) for cell in v]) for k, v in given]
    parameters = {k: np.array(v) for k, v in given if k in names}
    answers = model._evaluated(parameters, field=False, extrapolate=options.extrapolate)
    for name, values in answers.items():
        titles = [name] if values.ndim == 1 else [f"{name}[{k}]" for k in range(values.shape[1])]
        for title, column in zip(titles, values.reshape(len(values), -1).T, strict=True):
            while any(title == taken for taken, _ in columns):  # such as a measured one
                title += "_predicted"
            columns.append((title, column.tolist()))
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(as_text(title) for title, _ in columns)
    writer.writerows(zip(*(values for _, values in columns), strict=True))
    if options.output is None:
        sys.stdout.write(text.getvalue())
    else:
        write_text(options.output, text.getvalue())
        print(f"Wrote {options.output}, with {len(columns[0][1]):,} rows.")
    if any(np.isnan(values).any() for values in answers.values()):
        sys.exit(UNCONVERGED)


def study(options: Namespace) -> None:
    from dcrm._report.study import SUFFIXES, study

    if options.output:
        check_output(options.output, SUFFIXES)
    model = _surrogate(options, options.trust_code)
    if options.solves and not model.has_family:
        advice = "Pass --trust-code" if model.can_import else "Call dcrm.study(model, family)"
        raise InputError(f"True solves need your family's code. {advice}, or leave --solves out.")
    family = model.members().family if model.has_family and options.solves != 0 else None
    found = study(model, family, options.solves, options.seed)
    print(found)
    if options.solves is None and model.can_import and not model.has_family:
        print("With --trust-code, true solves of your family would correct each mean.")
    if options.output:
        found.save(options.output)
        print(f"Wrote {options.output}.")
