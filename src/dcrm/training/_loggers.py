"""From the `logger` group to Lightning's loggers, and what each needs done in its own way."""

import inspect
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger, MLFlowLogger, TensorBoardLogger, WandbLogger
from matplotlib.figure import Figure

from dcrm._support.errors import InputError
from dcrm._support.targets import build, raised_in_own_code, target_of


def make_loggers(nodes: dict[str, Any], folder: Path, tags: list[str]) -> list[Logger]:
    """Return the loggers. Where to write, and the run's name, are filled in if they are null."""
    defaults = {"save_dir": str(folder), "name": folder.name, "run_name": folder.name}
    loggers = []
    for name, node in nodes.items():
        if node is None:
            continue
        group = f"logger.{name}"
        target = target_of(node, group)
        options = node | {
            key: defaults[key] for key in defaults if key in node and node[key] is None
        }
        if "save_dir" in inspect.signature(target).parameters:
            options.setdefault("save_dir", defaults["save_dir"])
        if target is MLFlowLogger and not options.get("tracking_uri"):
            options["tracking_uri"] = f"sqlite:///{folder.parent / 'mlflow.db'}"
            options.setdefault("artifact_location", str(folder.parent / "mlflow"))
        if tags and target is WandbLogger:
            options["tags"] = [*(options.get("tags") or ()), *tags]
        if tags and target is MLFlowLogger:
            options["tags"] = {"tags": ", ".join(tags)} | (options.get("tags") or {})
        try:
            loggers.append(build(options, group, Logger))  # type: ignore[type-abstract]
        except ModuleNotFoundError as error:
            if raised_in_own_code(error):
                raise
            extra = {MLFlowLogger: "mlflow", WandbLogger: "wandb"}.get(target)
            fix = f"In dcrm's checkout: pip install '.[{extra}]'" if extra else "Install it."
            raise InputError(f"{group} needs a package that is missing. {fix}") from error
    return loggers


def log_picture(loggers: Sequence[Logger], tag: str, figure: Figure, step: int) -> None:
    for logger in loggers:
        if isinstance(logger, TensorBoardLogger):
            logger.experiment.add_figure(tag, figure, step, close=False)
        elif isinstance(logger, WandbLogger):
            logger.log_image(tag, [figure], step)
        elif isinstance(logger, MLFlowLogger):
            logger.experiment.log_figure(logger.run_id, figure, f"{tag}-{step:06d}.png")


def log_config(loggers: Sequence[Logger], config: dict[str, Any]) -> None:
    for logger in loggers:
        if not isinstance(logger, TensorBoardLogger):  # which takes it once, with the results
            logger.log_hyperparams(config)


def log_results(
    loggers: Sequence[Logger], config: dict[str, Any], results: dict[str, float], step: int
) -> None:
    """Log final errors as `result/<name>`. TensorBoard lists them beside the hyperparameters."""
    results = {f"result/{name}": value for name, value in results.items()}
    for logger in loggers:
        if isinstance(logger, TensorBoardLogger):
            config = config | {"tags": ", ".join(config["tags"])}  # it takes no lists
            logger.log_hyperparams(config, results or None)
        elif results:
            logger.log_metrics(results, step)


def close(loggers: Sequence[Logger]) -> None:
    """End any run of Weights & Biases, which would otherwise take in a sweep's next job."""
    if any(isinstance(logger, WandbLogger) for logger in loggers) and "wandb" in sys.modules:
        sys.modules["wandb"].finish()
