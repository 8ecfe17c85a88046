"""The options of a family's surrogate."""

from typing import Annotated

from pydantic import Field
from pydantic.dataclasses import dataclass

from dcrm._support.options import STRICT, Count, Positive
from dcrm.models._base import Depth


@dataclass(frozen=True, kw_only=True, config=STRICT)
class Modes:
    """For a `dcrm.Family`: a few solves give a basis, and a network gives its coefficients.

    Args:
        target: Training stops at this mean relative L2 error on the solves that are held out.
        seconds: Or after so long. None allows the time of 240 solves, and at least 45 s; or 20 s,
            if their number is given.
        solves: How many give the basis. None starts with 64 or more, and adds any that help.
        modes: How many are kept. None keeps those that help, up to `most_modes`.
        most_modes: See `modes`.
        held_out: How many further solves make those choices.
        width: Of the network's hidden layers.
        depth: Their number.
        jobs: Solve on so many local Dask workers.
        scheduler: Or on the Dask cluster at this address.

    Examples:
        >>> model = dcrm.train("case=board", "model.target=0.005")  # doctest: +SKIP
    """

    target: Positive = 1e-3
    seconds: Positive | None = None
    solves: Annotated[int, Field(ge=2, strict=True)] | None = None
    modes: Count | None = None
    most_modes: Count = 128
    held_out: Count = 16
    width: Annotated[int, Field(ge=2, strict=True)] = 128
    depth: Depth = 3
    jobs: Count | None = None
    scheduler: str | None = None
