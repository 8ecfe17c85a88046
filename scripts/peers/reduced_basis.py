"""pyMOR's greedy reduced basis, on the thermal block."""

import time

import numpy as np


def greedy(cells: int = 126, modes: int = 40) -> tuple[float, float, float]:
    """The mean relative L2 error on 32 other solves; and the seconds to train, and for a query."""
    from pymor import basic as mor

    mor.set_log_levels({"pymor": "ERROR"})
    problem = mor.thermal_block_problem((3, 3))
    full, _ = mor.discretize_stationary_cg(problem, diameter=2**0.5 / cells, grid_type=mor.RectGrid)
    drawn = 10 ** np.random.default_rng(0).uniform(-1, 0, (532, 9))
    parameters, start = [full.parameters.parse(row) for row in drawn], time.perf_counter()
    coercivity = mor.ExpressionParameterFunctional("min(diffusion)", full.parameters)
    reductor = mor.CoerciveRBReductor(
        full, product=full.h1_0_semi_product, coercivity_estimator=coercivity
    )
    reduced = mor.rb_greedy(full, reductor, parameters[32:], max_extensions=modes)["rom"]
    training, start = time.perf_counter() - start, time.perf_counter()
    answers = [reduced.solve(mu) for mu in parameters[:32]]
    query, errors = (time.perf_counter() - start) / 32, []
    for mu, answer in zip(parameters, answers, strict=False):
        truth = full.solve(mu)
        errors.append(((truth - reductor.reconstruct(answer)).norm() / truth.norm())[0])
    return float(np.mean(errors)), training, query
