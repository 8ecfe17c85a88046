"""Running as one of several processes."""

import multiprocessing
import os
import threading

import torch
from lightning.fabric.plugins.environments import SLURMEnvironment, TorchElasticEnvironment


def launched_rank() -> int | None:
    """This process's rank, if Slurm or torchrun started one process for each device."""
    if TorchElasticEnvironment.detect():
        return int(os.environ["RANK"])
    if SLURMEnvironment.detect() and int(os.environ["SLURM_NTASKS"]) > 1:
        return int(os.environ["SLURM_PROCID"])
    return None


def settle_worker(local_processes: int) -> None:
    """Take a fair share of the cores, and end with the process that spawned this one.

    The parent holds the run's lock, so a worker that outlived it could collide with a resume.
    """
    parent = multiprocessing.parent_process()
    if parent is None:
        return
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(1, torch.get_num_threads() // local_processes))

    def follow() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
