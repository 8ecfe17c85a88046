"""Running under a scheduler, or as one of several processes."""

import multiprocessing
import os
import shutil
import subprocess
import threading
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.plugins.environments import SLURMEnvironment, TorchElasticEnvironment

from dcrm._support.errors import InputError


def launched_rank(options: dict[str, Any]) -> int | None:
    """Return this process's rank if srun or torchrun started one for each device, and else None.

    Slurm sets its variables for a whole allocation, whether or not srun is used in it.
    """
    if TorchElasticEnvironment.detect():
        return int(os.environ["RANK"])
    tasks, rank = (int(os.environ.get(f"SLURM_{name}", -1)) for name in ("NTASKS", "PROCID"))
    if tasks < 2 or rank < 0 or not SLURMEnvironment.detect():
        return None
    devices, nodes = options.get("devices"), options.get("num_nodes")
    fits = not isinstance(devices, int) or devices < 0 or devices * (nodes or 1) == tasks
    by_srun = "SLURM_STEP_ID" in os.environ or rank > 0
    if not by_srun and (not fits or os.environ.get("ENVIRONMENT") == "BATCH"):
        return None
    if not fits:
        raise InputError(
            f"srun started {tasks} tasks, and trainer.devices={devices} on {nodes} node(s) takes "
            "one for each device. Make --ntasks-per-node equal trainer.devices."
        )
    if "SLURM_NTASKS_PER_NODE" not in os.environ:
        raise InputError("Lightning needs to know the tasks of a node. Give --ntasks-per-node.")
    return rank


def slurm_job() -> str | None:
    """Return the Slurm job's ID as scontrol takes it, or None outside Slurm."""
    array, task = (os.environ.get(f"SLURM_ARRAY_{name}_ID") for name in ("JOB", "TASK"))
    return f"{array}_{task}" if array and task else os.environ.get("SLURM_JOB_ID")


def job_name() -> str | None:
    """Return a scheduler's name for this job, which stays the same when it is started again."""
    others = (os.environ.get(name) for name in ("SUBMITIT_LOCAL_JOB_ID", "TORCHELASTIC_RUN_ID"))
    return slurm_job() or next(filter(None, others), None)


def restarted() -> bool:
    return os.environ.get("SLURM_RESTART_COUNT", "0") not in ("", "0")


def requeue() -> str:
    """Ask Slurm to start this job again. Returns a sentence on how that went."""
    if (job := slurm_job()) is None or (scontrol := shutil.which("scontrol")) is None:
        return ""
    result = subprocess.run([scontrol, "requeue", job], capture_output=True, text=True)
    if result.returncode:
        return f" Slurm did not requeue job {job}: {' '.join(result.stderr.split())}."
    return f" Slurm will start job {job} again."


class SpawnedWorker(Callback):
    """Gives a spawned process a fair share of the cores, and ends it when its parent ends.

    The parent holds the run's lock, so a worker that outlived it could collide with a resume.
    """

    def __init__(self) -> None:
        self._made_in = os.getpid()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        parent = multiprocessing.parent_process()
        if parent is None or os.getpid() == self._made_in:
            return
        if "OMP_NUM_THREADS" not in os.environ:
            torch.set_num_threads(max(1, torch.get_num_threads() // trainer.num_devices))

        def follow() -> None:
            parent.join()
            os._exit(1)

        threading.Thread(target=follow, daemon=True).start()
