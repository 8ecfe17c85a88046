"""A callback for the study: the error of the network in the mode in which it is being trained."""

import copy

import torch
from lightning import Callback, Trainer

from dcrm._api.metrics import relative_l2
from dcrm._grid.energy.closed_forms import discretise
from dcrm.training import SurrogateModule
from dcrm.training._settling import settled


class AsTrained(Callback):
    """Adds `as_trained` to the history. Until it has settled, that has one draw of dropout, and the
    statistics of batches of two."""

    def on_validation_end(self, trainer: Trainer, module: SurrogateModule) -> None:
        operator = copy.deepcopy(module.operator).train()
        with settled(operator, module.faded_share):
            for name, (problem,) in module.data.monitored.items():
                pairs = [problem[k : k + 2] for k in range(0, len(problem), 2)]
                errors = [
                    relative_l2(operator(discretise(operator.physics, p)), p.labels) for p in pairs
                ]
                module.validation_metrics[f"{name}/as_trained"] = float(torch.cat(errors).mean())
