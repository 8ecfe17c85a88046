"""A random problem from a seed, as plain numbers and arrays."""

import json
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

import numpy as np
from scipy import ndimage

LAWS = {
    "poisson": 4,
    "elasticity": 8,
    "neo_hookean": 2,
    "allen_cahn": 0.5,
    "p_laplacian": 1,
    "mooney_rivlin": 0.7,
}
SOLIDS = ("elasticity", "neo_hookean", "mooney_rivlin")

_GROUPS = ("cells", "nodes")


@dataclass
class Draw:
    law: str
    call: str
    spacing: np.ndarray
    periodic: np.ndarray
    #: By cell; the coefficient is 0 in voids.
    coefficient: np.ndarray
    ratio: np.ndarray
    contrast: float
    tolerance: float | None
    #: By component and node: which values are fixed, at what, and the forces on the others.
    fixed: np.ndarray
    values: np.ndarray
    forces: np.ndarray
    source: np.ndarray
    #: On the high face across `axis`.
    traction: np.ndarray
    axis: int
    grips: list[str]
    options: dict = field(default_factory=dict)
    #: By cell, where they are drawn: `capacity` over the time step, the `thermal` strain, and for
    #: each axis the factor `along` it on the conductivity.
    cells: dict = field(default_factory=dict)
    #: By component and node: the `previous` state, and the `film` coefficient, above zero on the
    #: convective nodes, whose ambient is in `values`.
    nodes: dict = field(default_factory=dict)

    @property
    def linear(self) -> bool:
        return self.law in ("poisson", "elasticity")

    def save(self, path: Path) -> None:
        """So that a case stays as it is when the generator changes."""
        arrays = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        arrays |= {f"{group}.{k}": v for group in _GROUPS for k, v in vars(self)[group].items()}
        others = {k: v for k, v in vars(self).items() if k not in (*arrays, *_GROUPS)}
        np.savez_compressed(path, others=json.dumps(others), **arrays)

    @classmethod
    def load(cls, path: Path) -> "Draw":
        with np.load(path) as file:
            given = json.loads(str(file["others"])) | {group: {} for group in _GROUPS}
            for key in set(file) - {"others"}:
                group, _, name = key.rpartition(".")
                given.get(group, given)[name] = file[key]
        return cls(**given)


def pattern(rng: np.random.Generator, cells: np.ndarray, share: float) -> np.ndarray:
    """Speckle, blobs, fibres or a lattice, on about that share of the cells."""
    kind, places = rng.integers(4), np.indices(cells).T
    if kind < 2:
        nearness = ndimage.gaussian_filter(
            rng.normal(size=cells), kind * rng.uniform(0.7, 3), mode="wrap"
        )
    elif kind == 2:
        nearness = np.full(cells, np.inf)
        for _ in range(rng.integers(2, 9)):
            normals = np.linalg.svd(rng.normal(size=(1, len(cells))))[2][1:]
            offsets = (places - rng.uniform(0, cells)) @ normals.T
            nearness = np.minimum(nearness, np.linalg.norm(offsets, axis=-1).T)
    else:
        nearness = np.sort((places + rng.integers(9, size=len(cells))) % rng.integers(3, 9))[
            ..., -2
        ].T
    return nearness <= np.quantile(nearness, share)


def draw(seed: int) -> Draw:
    rng = np.random.default_rng(seed)

    def chance(share: float) -> bool:
        return bool(rng.uniform() < share)

    law = str(rng.choice(list(LAWS), p=np.array([*LAWS.values()]) / sum(LAWS.values())))
    linear, dim = (
        law in ("poisson", "elasticity"),
        3 if law == "mooney_rivlin" or chance(0.4) else 2,
    )
    call = str(rng.choice(["solve", "predict", "tensors", *["effective"] * 2 * linear]))
    longest = {2: (20, 70), 3: (8, 14)}[dim][linear and chance(0.25)]
    cells, axis = rng.integers(2, longest, dim), int(rng.integers(dim))
    periodic = (rng.uniform(size=dim) < 0.2) & (np.arange(dim) != axis)
    if call == "effective":
        periodic[:] = chance(0.4)
    cells = np.maximum(cells, 2 + periodic)
    length, unit = (
        10 ** rng.uniform(-9, 3) if chance(0.5) else 1.0,
        10 ** rng.uniform(-9, 12) if chance(0.5) else 1.0,
    )
    spacing = length * (4 ** rng.uniform(size=dim) if chance(0.4) else np.ones(dim))
    contrast = 10 ** rng.uniform(0, 9 if linear or chance(0.1) else 3) if chance(0.7) else 1.0
    levels = pattern(rng, cells, rng.uniform(0.1, 0.9)) if chance(0.7) else rng.uniform(size=cells)
    coefficient, porous = unit * contrast ** (levels - 1.0), chance(0.6)
    if porous:
        coefficient *= pattern(rng, cells, rng.uniform(0.05, 0.95))
    ratio = rng.choice(rng.uniform(-0.2, 0.45, 2), cells) if chance(0.3) else np.full(cells, 0.3)

    count, nodes = dim if law in SOLIDS else 1, cells + ~periodic
    fixed, (values, forces) = np.zeros((count, *nodes), bool), np.zeros((2, count, *nodes))
    source, traction = np.zeros((2, count))
    grips = rng.choice(["sliding", "clamped"], 2).tolist() if count > 1 else ["sliding"] * 2
    strain = 10 ** rng.uniform(-3, -0.7)
    reach, weak = cells[axis] * spacing[axis], unit / contrast
    loaded = call != "effective" and chance(0.15 if porous else 0.5)
    grips[0] = "clamped" if loaded and count > 1 and chance(0.8) else grips[0]
    for grip, end in zip(grips[: 1 if loaded else 2], (0, -1), strict=False):
        np.moveaxis(fixed, 1 + axis, 1)[slice(None) if grip == "clamped" else axis % count, end] = (
            True
        )
    move = (
        strain * reach * np.where(np.arange(count) == axis % count, 1, 0.3 * rng.normal(size=count))
    )
    np.moveaxis(values, 1 + axis, -1)[..., -1] = (move * (not loaded)).reshape(-1, *[1] * (dim - 1))
    values += strain * reach * 300 * chance(0.1)
    if loaded:
        stress, how = (
            weak * strain * (1 if linear else 0.01) * rng.normal(size=count),
            rng.integers(2 if porous else 3),
        )
        cell = rng.choice(np.argwhere(coefficient > 0))
        forces[:, *cell] = (how == 0) * stress * length ** (dim - 1)
        source, traction = (how == 1) * stress / reach, (how == 2) * stress
    if law == "allen_cahn":
        spacing, coefficient = spacing / length / 30, 1.0 * (coefficient > 0)
        values, (forces, source, traction) = (
            rng.uniform(-1, 1, values.shape),
            (0 * a for a in (forces, source, traction)),
        )
        contrast = 1.0

    loosest = call == "tensors" and chance(0.5)
    tolerance = (
        10 ** rng.uniform(-3 if loosest else -8, -1.5)
        if call == "effective" or chance(0.75)
        else None
    )
    options = {
        "single": loosest,
        "bound": "guaranteed" if chance(0.6) else "estimate",
        "plane": "strain" if call in ("solve", "effective") and chance(0.5) else "stress",
        "threads": int(rng.integers(1, 4)),
        "batched": chance(0.25),
        "variant": rng.choice(
            ["flip", "transpose", "rescale", "gradient", "none"], p=[0.1] * 4 + [0.6]
        ),
    }
    if loosest:
        coefficient = np.float32(coefficient).astype(float)
    loads = fixed, values, forces, source, traction, axis, grips
    d = Draw(law, call, spacing, periodic, coefficient, ratio, contrast, tolerance, *loads, options)
    _add_heat(d, rng, strain * reach)
    # A law of the user's takes the place of one of ours, or a random one of the p-Laplacian.
    if chance(0.7 if law == "p_laplacian" else 0.25) and not (
        d.cells.keys() - {"capacity"} or law == "allen_cahn"
    ):
        options["own"] = int(rng.integers(1, 2**31))
    if "capacity" in d.cells and tolerance and chance(0.5):
        options["variant"] = "rollout"
    return d


def exposed_areas(d: Draw) -> np.ndarray:
    """Each node's share of the faces that have material on just one side."""
    areas, dim = np.zeros(d.fixed.shape[1:]), len(d.spacing)
    solid, cells = d.coefficient > 0, np.argwhere(d.coefficient > 0)
    for axis, end in product(range(dim), (0, 1)):
        beyond = cells + (2 * end - 1) * np.eye(dim, dtype=int)[axis]
        outside = ((beyond < 0) | (beyond == solid.shape))[:, axis] & ~d.periodic[axis]
        bare = cells[outside | ~solid[*(beyond % solid.shape).T]]
        for corner in product((0, 1), repeat=dim):
            if corner[axis] == end:
                share = d.spacing.prod() / d.spacing[axis] / 2 ** (dim - 1)
                np.add.at(areas, tuple(((bare + corner) % areas.shape).T), share)
    return areas


def _add_heat(d: Draw, rng: np.random.Generator, rise: float) -> None:
    """Anisotropy, convection, a time step, thermal strain or periodic sides, to some problems."""
    cells, dim, unit, h = d.coefficient.shape, len(d.spacing), d.coefficient.max(), d.spacing.min()
    first, second, third = rng.uniform(size=3)
    if d.law == "poisson" and first < 0.35:
        powers = rng.uniform(-1.5, 1.5, (dim, *(cells if rng.uniform() < 0.3 else [1] * dim)))
        d.cells["along"] = 10 ** (powers - powers[0]) * np.ones(cells)
    if d.law == "elasticity" and first < 0.3:
        levels = rng.uniform(-0.3, 1, 2)[1 * pattern(rng, np.array(cells), 0.5)]
        d.cells["thermal"] = levels * rise / (cells[d.axis] * d.spacing[d.axis])
    if d.call == "effective":
        if not d.periodic.any() and second < 0.3 and min(cells) > 2:
            d.periodic = np.arange(dim) != d.axis
            kept = slice(None), *map(slice, np.add(cells, ~d.periodic))
            d.fixed, d.values, d.forces = d.fixed[kept], d.values[kept], d.forces[kept]
        return
    if d.law not in SOLIDS and second < 0.4:
        level = np.moveaxis(d.values[0], d.axis, 0)[0].mean()
        d.fixed &= rng.uniform() < 0.5
        d.traction, convective = 0 * d.traction, (exposed_areas(d) > 0) & ~d.fixed
        biot = 10 ** (rng.uniform(-5, 3) + rng.uniform(size=d.fixed.shape))
        d.nodes["film"] = convective * biot * unit / h * (4e-4 if d.law == "allen_cahn" else 1)
        if d.law != "allen_cahn":
            d.values = np.where(convective, level + rise * rng.normal(size=d.fixed.shape), d.values)
    if d.law == "poisson" and third < 0.35:
        d.cells["capacity"] = 10 ** (rng.uniform(-6, 3) + rng.uniform(size=cells)) * unit / h**2
        d.nodes["previous"] = d.values.min() + rise * rng.uniform(size=d.fixed.shape)
