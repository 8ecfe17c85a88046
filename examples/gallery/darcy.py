"""Train on Darcy flow with no labels, and predict on a grid three times as fine."""

import matplotlib.pyplot as plt
import numpy as np

import dcrm
from dcrm.cases import Darcy


def learn(*overrides: str, nodes: int = 256) -> tuple:
    surrogate = dcrm.train("method=dcrm", "case=darcy", *overrides)
    fields = Darcy(resolution=nodes, domain="holes").sample(1, np.random.default_rng(4))
    return fields, surrogate.predict(**fields), dcrm.solve(**fields)


if __name__ == "__main__":
    fields, result, exact = learn()
    pictures = {
        "permeability, with holes": (fields["coefficient"], "cividis"),
        f"pressure, within {result.error_bound[0]:.3%}": (result.solution, "viridis"),
        "its true error": (abs(result.solution - exact.solution), "magma"),
    }
    holes = np.pad(~fields["mask"][0], (0, 1))
    figure, panels = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    for axes, (title, (values, colours)) in zip(panels, pictures.items(), strict=True):
        figure.colorbar(axes.imshow(np.ma.array(values[0], mask=holes).T, colours, origin="lower"))
        axes.set(title=title, xticks=[], yticks=[])
    plt.savefig("darcy.png")
