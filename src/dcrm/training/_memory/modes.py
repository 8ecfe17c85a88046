"""The stages of training or scoring a family's surrogate, `model=modes`, and what each holds."""

import copy
from typing import Any

import numpy as np

from dcrm._modes.basis import batch_size
from dcrm._modes.learner import Options, fewest_solves, solves_in_basis
from dcrm._modes.members import Members
from dcrm._modes.regression import fitting_bytes
from dcrm._modes.testing import TIMED_QUERIES
from dcrm.cases._base import Case
from dcrm.training._memory.estimate import Part, require, setting
from dcrm.training._memory.samples import SampleSizes, coarse_example, resolution_keys
from dcrm.training._memory.trials import trial

# Beside its field, a solve keeps a few small arrays, and Python's objects take this much for them.
_BYTES_A_SOLVE = 400
# Finding the basis holds so many square matrices in float64, with a row for each solve.
_GRAM_MATRICES = 7


def require_for_modes(family: Any, options: Options, solves_key: str) -> None:
    """Refuse a run whose estimated peak memory is more than is available.

    `solves_key` is the config key that gave the number of solves, if any did.
    """
    with trial():
        sizes = _sizes(family)
        values, grid_keys = int(sizes.label_bytes) // 8, sizes.grid_keys
        solves = options.solves or fewest_solves(values)
        solve_keys = [setting(solves_key, solves)]
        modes_key = "modes" if options.modes else "most_modes"
        modes = min(solves, getattr(options, modes_key))
        basis_keys = [setting(f"model.{modes_key}", getattr(options, modes_key)), *solve_keys]
        held_keys = [setting("model.held_out", options.held_out), *grid_keys]
        each = 4.0 * values + _BYTES_A_SOLVE
        kept = [
            _tests(family),
            Part("the solves", each * solves, solve_keys + grid_keys),
            Part("the solves that are held out", each * options.held_out, held_keys),
            Part("the modes", 4.0 * values * modes, basis_keys + grid_keys),
            sizes.solving(exact=False),
        ]
        gram = 8.0 * _GRAM_MATRICES * solves_in_basis(solves, options) ** 2
        members = (sizes.sample_bytes + sizes.label_bytes) * batch_size(values)
        passing = [
            Part("finding the modes", gram, basis_keys),
            Part("a batch of members", members, grid_keys),
            _network(len(family.parameters), modes, options),
        ]
        require([[*kept, part] for part in passing], "Training needs about")


def require_for_scoring_modes(family: Any) -> None:
    """Refuse a score whose estimated peak memory is more than is available."""
    with trial():
        require([[_tests(family), _sizes(family).solving(exact=False)]], "Scoring needs about")


def _sizes(family: Case) -> SampleSizes:
    def one_member(small: Case) -> Any:
        members = Members(small)
        return members.problem(members.space.latin_hypercube(1, np.random.default_rng(0))[0])

    _, example, shape = coarse_example(family, one_member)
    return SampleSizes(
        copy.copy(family.physics), example, shape, resolution_keys(family), {}, {}, {}
    )


def _tests(family: Any) -> Part:
    """Return the memory of the test solves. Only their parameters and errors are kept."""
    count = family.test_samples
    size = count * (8.0 * len(family.parameters) + _BYTES_A_SOLVE)
    return Part("the test solves", size, [setting("case.test_samples", count)])


def _network(inputs: int, outputs: int, options: Options) -> Part:
    fitting = fitting_bytes(inputs, outputs, options.width, options.depth)
    # A batch of queries holds three layers' features at once, in float32.
    size = max(fitting, 3 * 4.0 * TIMED_QUERIES * options.head_width)
    keys = [setting(f"model.{key}", getattr(options, key)) for key in ("width", "depth")]
    return Part("the network and its optimiser", size, keys)
