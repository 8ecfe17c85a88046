"""A family with a closed form, and quick training."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import dcrm

RODS = {
    "left": np.linspace(1.3, 2.8, 20),
    "right": np.geomspace(3.3, 1.2, 20),
    "end": np.tile([0.6, 0.9], 10),
}


class Rod(dcrm.Family):
    """Two materials in series, from 0 at one end to `end` at the other."""

    test_samples = 32
    parameters = {"left": (1, 3), "right": stats.loguniform(1, 4), "end": (0.5, 1)}  # noqa: RUF012

    def fields(self, left, right, end):
        types, values = np.zeros((2, 9, 3))
        types[[0, -1]], values[-1] = 1, end
        material = {
            "coefficient": np.repeat([[left] * 2, [right] * 2], 4, 0),
            "cells": ["coefficient"],
        }
        return material | {"boundary_type": types, "boundary": values}

    def quantities(self, result):
        return {"middle": result.solution[4, 1], "flows": result.reaction[[0, -1]].sum(1)}

    @staticmethod
    def middle(left, right, end):
        return end * right / (left + right)

    @staticmethod
    def flow(left, right, end):
        return 2 * end * left * right / (left + right)


@contextmanager
def quickly():
    """Short fits, on few members, and no picture."""
    with (
        mock.patch.multiple("dcrm._modes.learner", STEPS=300, _MOST=512, _FEWEST=128, _TAUGHT=256),
        mock.patch("dcrm._modes.head.STEPS", 400),
        mock.patch("dcrm.training._rounds.row_figure", return_value=Figure((0.1, 0.1))),
    ):
        yield


def trained(run, *overrides, case=None):
    with quickly():
        dcrm.train(
            "logger=none",
            "model.width=48",
            "model.held_out=8",
            "model.seconds=1000",
            *overrides,
            case=case,
            output=run,
        )
    return run
