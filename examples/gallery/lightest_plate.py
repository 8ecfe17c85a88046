"""The lightest plate with a hole whose peak stress stays under a limit, found on a surrogate."""

import numpy as np

import dcrm
from dcrm.conditions import Fixed, Load

LIMIT = 4.5


class Plate(dcrm.Family):  # half of one of 4 x 2, pulled along x
    physics = dcrm.physics.Elasticity()
    parameters = {"place": (0.8, 1.2), "radius": (0.25, 0.55)}  # noqa: RUF012

    def fields(self, place: float, radius: float) -> dict:
        x, y = np.mgrid[0:2:81j, 0:2:81j]
        held = [Fixed("left", components="x"), Fixed("right", components="y")]
        hole = {"distance": radius - np.hypot(x, y - place), "size": (2, 2)}
        return hole | {"conditions": [*held, Load("right", per_area=(1, 0))]}

    def quantities(self, result: dcrm.Result) -> dict:
        return {"peak": result.surface_von_mises.max()}


def lightest(model: dcrm.Surrogate) -> tuple[float, float, dcrm.Result]:
    place, radius = np.mgrid[0.8:1.2:500j, 0.25:0.55:500j].reshape(2, -1)
    peaks = model.evaluate(place=place, radius=radius).peak
    while peaks[best := np.argmax(radius * (peaks <= LIMIT))] <= LIMIT:
        solved = dcrm.solve(physics=Plate.physics, **Plate().fields(place[best], radius[best]))
        if (peak := solved.surface_von_mises.max()) <= LIMIT:
            return place[best], radius[best], solved
        peaks = peaks * peak / peaks[best]  # allow for what the surrogate missed
    raise SystemExit("No plate meets the limit.")


if __name__ == "__main__":
    *design, solved = lightest(dcrm.train(case=Plate()))
    print(f"Place and radius {np.round(design, 3)}, peak {solved.surface_von_mises.max():.3f}")
    solved.plot("lightest_plate.png")
