"""Training a family's surrogate, a round at a time. Solves that are held out choose each round."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from dcrm._grid.ties import Ties
from dcrm._modes.affine import AffineStep
from dcrm._modes.basis import Basis, Snapshots, batch_size, extended
from dcrm._modes.head import teach_head
from dcrm._modes.members import Members
from dcrm._modes.model import ReducedModel, inputs, restored_network
from dcrm._modes.regression import RATE, STEPS, Perceptron, gaussian_process
from dcrm._modes.ritz import RitzStep
from dcrm._solvers.request import Request

# It starts with so many solves, or up to 8 times as many in this share of the time.
_FIRST_SOLVES, _CHEAP = 64, 0.08
# It takes at most so many, and in at most this share of the time that is left.
_MOST_SOLVES, _SOLVING = 2048, 0.7
# A basis costs the cube of its solves, and gains little from more than so many for each mode.
_SOLVES_A_MODE = 8
# The memory that snapshots may take, in bytes.
_MOST_STORED = 2**30
# The energy pays while the error is this many times that of its own minimiser among the modes.
_ROOM = 1.4
# An error within this factor of the least that can be had is as good.
_ENOUGH = 1.1
# A round judges as many members as take about the time of its fit, within these limits.
_FEWEST, _MOST = 256, 4096
# A fit has the targets of so many earlier rounds too.
_POOLED = 3
# A Gaussian process' answers are taught at so many points.
_TAUGHT = 2048


@dataclass(frozen=True)
class Options:
    """`solves` and `modes` are None where the held-out solves are to choose them."""

    method: Literal["hybrid", "data", "dcrm"]
    solves: int | None
    modes: int | None
    most_modes: int
    held_out: int
    width: int
    depth: int
    seed: int

    @property
    def head_width(self) -> int:
        """The width of the network that predicts the quantities."""
        return self.width * 2 // 3


def _most_solves_stored(values: int) -> int:
    return max(16, _MOST_STORED // (4 * values))


def fewest_solves(values: int) -> int:
    """Return the least number of solves that a run chooses, for fields of so many values."""
    return min(_FIRST_SOLVES, _most_solves_stored(values))


def solves_in_basis(solves: int, options: Options) -> int:
    """Return how many of the solves the basis is found from."""
    return min(solves, _SOLVES_A_MODE * max(options.modes or 0, options.most_modes))


class Learner:
    """With `dcrm`, a multigrid network's predictions take the place of all solves."""

    network: Perceptron
    basis: Basis
    _known: Tensor
    _process: Callable[[Tensor], Tensor]

    def __init__(self, members: Members, options: Options) -> None:
        self.members, self.options = members, options
        self.solves, self.held_out = Snapshots(), Snapshots()
        self._scaling = torch.from_numpy(members.space.scaling())
        self._request = Request(None, "none", predicts=True) if options.method == "dcrm" else None
        self._step: RitzStep | AffineStep | None = None
        self._gap: Callable[[Tensor], Tensor] | None = None
        #: All else that a resumed run needs. `pool` holds the last rounds' inputs and targets.
        self.state: dict[str, Any] = {"rounds": 0, "judged": 0, "solving": 0.0, "pool": []}
        self.state |= {"on_labels": False, "shared": True, "best": {"error": math.inf}, "fits": 0}

    def _inputs(self, values: Any) -> Tensor:
        return inputs(torch.from_numpy(np.array(values)), self._scaling)

    def draw(self, count: int, *stream: int) -> np.ndarray:
        rng = np.random.default_rng([self.options.seed, *stream])
        return self.members.space.latin_hypercube(count, rng)

    def solve(self, into: Snapshots, values: np.ndarray, request: Request | None = None) -> None:
        state, start = self.state, time.perf_counter()
        solved = self.members.each_solved(values, request)
        for row, (system, u, quantities) in zip(values, solved, strict=True):
            problem, fixed = system.problem, system.problem.dirichlet.flatten()
            if "origin" not in state:
                state["origin"] = torch.from_numpy(extended(u, problem)).flatten().clone()
            if into is self.solves:  # only those that are fixed in every member can be lifted
                state["shared"] &= fixed.equal(state.setdefault("fixed", fixed))
                state["fixed"] = state["fixed"] & fixed
                if ties := problem.ties:
                    found: list[Any] = [ties.pairs, ties.ratios]
                    state["shared"] &= all(map(torch.equal, state.setdefault("ties", found), found))
            # In a void that never moves, nothing need be carried.
            moves = not problem.active.equal(state.setdefault("active", problem.active))
            origin = state["origin"].view(u.shape).numpy()
            whole = (
                extended(u, problem) if moves else np.where(problem.active[0].numpy(), u, origin)
            )
            into.add(row, problem, whole - origin, quantities)
            state["solid"] = state.get("solid", False) | problem.active[0, 0]
        if into is self.solves or into is self.held_out:
            state["solving"] += (seconds := time.perf_counter() - start)
            state["solve_seconds"] = seconds / len(values)

    @property
    def solve_seconds(self) -> float:
        """Of the last batch, as a process's first solves are slow."""
        return self.state["solve_seconds"]

    @property
    def uses_energy(self) -> bool:
        if self.options.method == "data" or self.state["on_labels"] or not self.state["shared"]:
            return False
        law = self.members.system(self.solves.values[0]).law
        return not (law.obstacle or self.members.needs_solves)

    @property
    def is_fresh(self) -> bool:
        """Whether its network has had only its first fit, to the answers of another model."""
        return self.state["fits"] == 1 and self.state["taught_error"] > 0

    @property
    def _room(self) -> int:
        return _most_solves_stored(len(self.state["origin"])) - len(self.solves)

    def _solves_that_pay(self, seconds: float) -> int:
        """How many more to take: none, unless they promise what the energy could reach at best."""
        state, count = self.state, len(self.solves)
        more = int(min(_MOST_SOLVES - count, self._room, _SOLVING * seconds / self.solve_seconds))
        if self.options.solves is not None or more < count / 2:
            return 0
        # A fit to solves alone improves about as their number. The energy's gains are not theirs.
        promised = state["error"] / (1 if state["judged"] else 1 + more / count)
        if promised >= _ROOM * state["ritz_error"]:
            return 0
        state["on_labels"] = not state["judged"]  # or else it was the basis that ran out
        return more if state["on_labels"] else min(more, count)

    def _begin(self, end: float) -> None:
        """A Gaussian process on the first solves shows whether to go on solving."""
        seconds = end - time.perf_counter()
        self.solve(self.held_out, self.draw(self.options.held_out, 0), self._request)
        doublings = np.clip(math.log2(_CHEAP * seconds / self.solve_seconds / _FIRST_SOLVES), 0, 3)
        self._add_solves(self.options.solves or min(_FIRST_SOLVES << int(doublings), self._room))
        if not self._is_exact and (more := self._solves_that_pay(end - time.perf_counter())):
            self._add_solves(more)
        self._start_network()

    def round(self, seconds: float) -> dict[str, float]:
        """It has so long left. Gives what it measured."""
        state, end = self.state, time.perf_counter() + seconds
        torch.manual_seed(self.options.seed + state["rounds"])
        if not state["rounds"]:
            self._begin(end)
        elif more := self._solves_that_pay(seconds):
            earlier = self.network, self.basis.rows, state["error"]
            self._add_solves(more)
            self._start_network(earlier)
        elif state["error"] > state["ritz_error"]:
            self._judge(seconds)
        else:
            if state["error"] < _ENOUGH * state["taught_error"]:  # it has learned what it could
                state["pool"] = []
            self._fit(max(STEPS * self.is_fresh, self._steps_in(seconds)))
        state["rounds"] += 1
        state["error"] = self.error_on(self.held_out)
        if state["error"] < state["best"]["error"]:
            weights = copy.deepcopy(self.network.state_dict())
            state["best"] = {"error": state["error"], "round": state["rounds"], "weights": weights}
            state["best"] |= {"solves": len(self.solves), "modes": len(self.basis.modes)}
        measured = {name: state[name] for name in ("error", "basis_error", "ritz_error", "judged")}
        return measured | {"solves": len(self.solves), "modes": len(self.basis.modes)}

    def error_on(self, solves: Snapshots) -> float:
        return self._error(self.network(self._inputs(solves.values)), solves)

    def _error(self, coefficients: Tensor, solves: Snapshots | None = None) -> float:
        origin, rows = self.state["origin"], self.basis.rows
        errors = (solves or self.held_out).errors(origin, rows, coefficients.detach())
        return float(errors.nan_to_num(math.inf).mean())

    def _basis_of(self, solves: int, modes: int | None) -> Basis:
        most = modes or self.options.most_modes
        fields = self.solves.fields[: solves_in_basis(solves, self.options)]
        ties = Ties(*self.state.get("ties", ())) if self.state["shared"] else None
        return Basis(fields, self.state["fixed"], most, ties)

    def _add_solves(self, count: int) -> None:
        self.solve(self.solves, self.draw(count, 2, len(self.solves)), self._request)
        self.basis = self._basis_of(len(self.solves), self.options.modes)
        self._prepare(self._choose_modes())
        if not self._is_exact:
            self._process = gaussian_process(self._inputs(self.solves.values), self._known)
            self.state["error"] = self._error(self._process(self._held_inputs))

    def _start_network(self, earlier: tuple[Perceptron, Tensor, float] | None = None) -> None:
        """From the energy's minimisers if they are cheap, and else from the Gaussian process; or
        from an `earlier` network, with its rows and its error, if that is better."""
        state, values = self.state, self.draw(_TAUGHT, 1, len(self.solves))
        taught, x, known = self._inputs(values), self._inputs(self.solves.values), self._known
        if self._is_exact:
            taught, targets = self._judged(values, known[:1].expand(len(values), -1))
            state["taught_error"] = 0.0
        elif earlier and earlier[2] < state["error"]:
            targets = earlier[0](taught).detach() @ self._carried(earlier[1])
            state["taught_error"] = earlier[2]
        else:
            targets, state["taught_error"] = self._process(taught), state["error"]
        self.network = Perceptron(
            x.shape[1], known.shape[1], self.options.width, self.options.depth
        )
        self.network.start(torch.cat([taught, x]), torch.cat([targets, known]), one_scale=True)
        self._exact_lifts(x, known)
        state |= {"pool": [(taught, targets)], "fits": 0}
        self._fit(STEPS if self._is_exact else STEPS * 2 // 3)
        if not self._is_exact and self.uses_energy:
            state["pool"] = []

    @property
    def _held_inputs(self) -> Tensor:
        return self._inputs(self.held_out.values)

    @property
    def _is_exact(self) -> bool:
        """Whether a step reaches the minimiser from anywhere."""
        return isinstance(self._step, AffineStep)

    def _carried(self, rows: Tensor) -> Tensor:
        """The coefficients of an earlier basis' rows. Only its mean carries this one's."""
        zero = self.basis.coefficients([0 * rows[0]])
        return self.basis.coefficients(list(rows)) - zero * (torch.arange(len(rows)) > 0)[:, None]

    def _exact_lifts(self, x: Tensor, known: Tensor) -> None:
        """Fixed values that are affine in the inputs are met exactly."""
        probe, lifts = copy.deepcopy(self.network), 1 + self.basis.lifts
        probe.start(x, known, one_scale=True)
        exact = (probe.scale == 0) & (torch.arange(len(probe.scale)) < lifts)
        self.network.affine[:, exact], self.network.scale[exact] = probe.affine[:, exact], 0

    def _choose_modes(self) -> Tensor:
        """Gives the coefficients of the solves that are held out."""
        nearest, first = self.basis.coefficients(self.held_out.fields), 1 + self.basis.lifts
        least, places = self._error(nearest), torch.arange(nearest.shape[1]) - first
        for count in range(8, len(self.basis.modes), 8) if self.options.modes is None else ():
            if self._error(nearest * (places < count)) <= max(_ENOUGH * least, 2e-5):
                self.basis.keep(count)
                break
        return nearest[:, : len(self.basis.rows)]

    def _prepare(self, nearest: Tensor) -> None:
        """All that follows from the basis: the solves' coefficients, and the energy's step."""
        state, self._known = self.state, self.basis.coefficients(self.solves.fields)
        state |= {"basis_error": self._error(nearest), "ritz_error": math.inf}
        rows = self.basis.rows  # |origin + c rows|^2, for weighing errors by the field's size
        self._sizes = (rows @ rows.T).double(), (rows @ state["origin"].float()).double()
        self._step = self._gap = None
        if not self.uses_energy:
            return
        reduced = self.basis, state["origin"]
        self._step = AffineStep.of(*reduced, self.members, self.draw(64, 6), self._known)
        if self._step is None:
            systems = [self.members.system(values) for values in self.solves.values[:6]]
            self._step = RitzStep(*reduced, systems, self._known[:6])
        minimisers = self._stepped(self.held_out.values, nearest)
        state["ritz_error"] = self._error(minimisers)
        # Where an edge moves, the minimiser among few modes is too stiff. Solves show how much.
        some = slice(4 * _FIRST_SOLVES)
        if state["ritz_error"] > 2 * state["basis_error"] and len(self.solves) > 1.5 * len(rows):
            gaps = self._known[some] - self._stepped(self.solves.values[some], self._known[some])
            gap = gaussian_process(self._inputs(self.solves.values[some]), gaps.nan_to_num(0))
            mended = self._error(minimisers + gap(self._held_inputs))
            if mended < state["ritz_error"]:
                self._gap, state["ritz_error"] = gap, mended

    def _stepped(self, values: Any, coefficients: Tensor) -> Tensor:
        assert self._step is not None
        size, parts = batch_size(self.basis.rows.shape[1]), []
        for first in range(0, len(values), size):
            systems = [self.members.system(row) for row in values[first : first + size]]
            parts.append(self._step(systems, coefficients[first : first + size]))
        return torch.cat(parts)

    def _judged(self, values: np.ndarray, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs and targets of those members whose step is finite."""
        start, x = time.perf_counter(), self._inputs(values)
        targets = self._stepped(values, coefficients)
        targets = targets + self._gap(x) if self._gap else targets
        self.state["judged"] += len(x)
        self.state["judge_seconds"] = (time.perf_counter() - start) / len(x)
        return x[good := targets.isfinite().all(1)], targets[good]

    def _judge(self, seconds: float) -> None:
        """Judging and fitting get equal times. A solve is first taken for four judgements."""
        state, start = self.state, time.perf_counter()
        half = min(2 * STEPS * state["step_seconds"], seconds / 2)
        each = state.get("judge_seconds", self.solve_seconds / 4)
        values = self.draw(int(np.clip(half / each, _FEWEST, _MOST)), 3, state["rounds"])
        judged = self._judged(values, self.network(self._inputs(values)).detach())
        state["pool"] = [*state["pool"][-_POOLED:], judged]
        self._fit(self._steps_in(seconds - (time.perf_counter() - start)))

    def _steps_in(self, seconds: float) -> int:
        return int(np.clip(seconds / self.state["step_seconds"], STEPS / 2, 2 * STEPS))

    def _fit(self, steps: int) -> None:
        parts = [(self._inputs(self.solves.values), self._known), *self.state["pool"]]
        x, y = (torch.cat(column) for column in zip(*parts, strict=True))
        (gram, overlaps), origin = self._sizes, self.state["origin"]
        squares = ((y @ gram) * y).sum(1) + 2 * y @ overlaps + origin.square().sum()
        weights = squares.clamp(min=1e-2 * float(squares.median()) + 1e-300) ** -0.5
        start = time.perf_counter()
        self.network.fit(x, y, weights, steps, RATE / (1 + max(0, self.state["fits"] - 1) / 2))
        self.state["fits"] += 1
        self.state["step_seconds"] = (time.perf_counter() - start) / steps

    def resume(self, state: dict[str, Any], weights: dict[str, Tensor]) -> None:
        """Once the snapshots are back."""
        self.state, self.network = state, restored_network(weights)
        self.basis = self._basis_of(len(self.solves), None)
        self.basis.keep(len(self.network.scale) - 1 - self.basis.lifts)
        self._prepare(self.basis.coefficients(self.held_out.fields))

    def model(self, seconds: float) -> ReducedModel:
        """The best so far, with a head that has so long to learn. It ends the training."""
        best, origin = self.state["best"], self.state["origin"]
        torch.manual_seed(self.options.seed)
        same = best["solves"] == len(self.solves)
        basis = self.basis if same else self._basis_of(best["solves"], best["modes"])
        for snapshots in (self.solves, self.held_out):
            snapshots.fields.clear()
        solid = self.state["solid"]
        inside = solid.flatten().repeat(len(origin) // solid.numel())
        tensors = {"origin": origin * inside, "rows": basis.rows.mul_(inside)}
        tensors |= {"scaling": self._scaling, "solid": solid}
        grid, count = (
            self.members.problem(self.solves.values[0]).grid,
            len(self.solves.quantities[0]),
        )
        head = Perceptron(
            self._scaling.shape[1], count, self.options.head_width, self.options.depth
        )
        networks = restored_network(best["weights"]), head
        tensors["misses"] = torch.zeros(0, count).double()
        model = ReducedModel(self.members.space, grid, self.members.shapes, networks, tensors, {})
        teach_head(model, self.members, self.solves, self.held_out, self.draw(_MOST, 4), seconds)
        return model
