"""What a loaded solid suffers, at its cells' centres, and the load at which it would fail."""

from dataclasses import dataclass

import numpy as np
import torch

from dcrm._api.effective.material import Material
from dcrm._api.effective.tensor import Solved, Values
from dcrm._compiler import forms
from dcrm._compiler.cells import Cells
from dcrm._compiler.measures import with_von_mises
from dcrm._compiler.unrolling import loop_shape
from dcrm._grid.energy import measures
from dcrm._grid.energy.closed_forms import is_hooke
from dcrm._grid.energy.compiled import cells_of
from dcrm._grid.energy.system import System
from dcrm._support.errors import InputError, warn
from dcrm.physics._anisotropic import AnisotropicSlice

PERCENTILES = (5, 25, 50, 75, 90, 95, 98, 99)


@dataclass(frozen=True)
class Pistoia:
    """It fails once this share of the solid is past this strain (Pistoia et al., Bone 30, 2002)."""

    volume: float = 0.02
    strain: float = 0.007

    def __post_init__(self) -> None:
        if not (0 < self.volume < 1 and 0 < self.strain < 1):
            raise InputError(
                "failure_volume and failure_strain are shares, between 0 and 1, such as 0.02 and "
                f"0.007. They are {self.volume!r} and {self.strain!r}."
            )

    def mean_stress(self, material: Material, solved: Solved, modulus: float) -> float:
        """Of a tensile test at failure. A cell's strain is that of a bar with the same energy."""
        energy, solid = _superposed(material, solved, np.ones(1))[1], material.solid
        squares = 2 * energy[solid] / _youngs_moduli(material)[solid]
        if not modulus:
            return 0.0
        if (strain := np.quantile(squares, 1 - self.volume).clip(0) ** 0.5) > 0:
            return float(modulus * self.strain / strain)
        warn(
            f"Under {self.volume:.1%} of the solid is loaded, so the failure load is NaN. Lower "
            "failure_volume."
        )
        return np.nan


def of_unit_loads(material: Material, solved: Solved, amounts: np.ndarray, field: bool) -> Values:
    """Under so much of each."""
    return _summary(material, *_superposed(material, solved, amounts), field)


def of_state(
    material: Material, system: System, u: np.ndarray, field: bool
) -> tuple[Values, np.ndarray]:
    """Of any law, where u is in equilibrium; and the mean of `stress_and_strain`'s stress."""
    law, dim = system.law, material.grid.dim
    if law.compiles_for(u.size):
        out = np.zeros(
            (len(terms := (*law.outputs[: 2 * dim], law.density)), *loop_shape(system.grid))
        )
        cells_of(law, system.problem).run(forms.at_centres, terms, out, u=u)
        out = out[:, *map(slice, material.grid.cells)]
    else:
        stress, _, density = measures.at_centres(system, torch.from_numpy(u)[None])
        out = torch.stack([*stress, density()])[:, 0, 0].where(system.problem.mask[0], 0).numpy()
    von_mises = with_von_mises(out[: 2 * dim], None)["von_mises"][0]
    mean = material.scale * out[: 2 * dim].mean(tuple(range(1, out.ndim)))
    return _summary(material, von_mises, out[-1], field), mean


def _superposed(
    material: Material, solved: Solved, amounts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The von Mises stress and the energy density, in the material's own units.

    Stresses are added, and not displacements, as each load leaves out its own loose pieces.
    """
    law, grid = material.law, material.grid
    terms = law.outputs
    if isinstance(law.physics, AnisotropicSlice):
        terms += tuple(law.traced(AnisotropicSlice.shears_across, "shears", count=2))
    out = np.zeros((len(terms), *grid.shape), np.result_type(*(u for _, u in solved)))
    for (problem, u), amount in zip(solved, amounts.tolist(), strict=True):
        if amount:
            own = problem.body.cells
            cells = Cells(law, grid, own.fields, own.fields, own.solid, amount * problem.strain)
            cells.run(forms.at_centres, terms, out, u=amount * u)
    stress, strain, across = np.split(
        out[:, *map(slice, grid.cells)], [2 * grid.dim, len(law.outputs)]
    )
    measures = with_von_mises(stress, strain)
    von_mises = measures["von_mises"][0]
    if len(across):
        von_mises = np.sqrt(von_mises**2 + 3 * (across**2).sum(0))
    return von_mises, np.einsum("c...,c...->...", measures["stress"], strain) / 2


def _summary(material: Material, von_mises: np.ndarray, energy: np.ndarray, field: bool) -> Values:
    scale, solid = np.float64(material.scale), material.solid
    levels = np.percentile(von_mises[solid], PERCENTILES) if solid.any() else [0] * len(PERCENTILES)
    values: Values = {
        "von_mises_percentiles": dict(zip(PERCENTILES, scale * np.array(levels), strict=True))
    }
    if field:
        values |= {"von_mises": scale * von_mises, "strain_energy_density": scale * energy}
    return values


def _youngs_moduli(material: Material) -> np.ndarray:
    """For any law but Hooke's, of the isotropic material with the same C_ijij and C_iijj."""
    if is_hooke(material.physics):
        return material.fields["coefficient"][0] / np.float64(material.scale)
    grid, d = material.grid, material.grid.dim
    out, cells = np.zeros((2, *grid.shape)), material.cells(material.solid, np.float64)
    cells.run(forms.at_centres, material.law.invariants[1:], out)
    whole, bulk = out[:, *map(slice, grid.cells)]
    mu = (d * whole - bulk) / (d * (d - 1) * (d + 2))
    lam = (bulk - 2 * d * mu) / d**2
    return np.divide(mu * (3 * lam + 2 * mu), lam + mu, np.ones_like(mu), where=mu > 0)
