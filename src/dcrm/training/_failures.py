"""Turning what goes wrong in a fit, here or in a spawned process, into a message with a fix."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pickle import PicklingError

from lightning.fabric.utilities.exceptions import MisconfigurationException
from torch.multiprocessing import ProcessExitedException, ProcessRaisedException

from dcrm._support import memory
from dcrm._support.errors import InputError
from dcrm.training._config import Config
from dcrm.training._memory.estimate import network_keys
from dcrm.training._step_log import Diverged


@contextmanager
def explained_failures(config: Config) -> Iterator[None]:
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    try:
        yield
    except ProcessExitedException as error:
        raise InputError(f"A training process died: {error}. Resume the run.") from error
    except ProcessRaisedException as error:
        # A spawned process's exception arrives as the text of its traceback.
        kind, _, message = str(error).strip().splitlines()[-1].partition(": ")
        if kind.endswith(
            (InputError.__name__, Diverged.__name__, MisconfigurationException.__name__)
        ):
            raise InputError(message) from error
        if kind == OSError.__name__:
            raise OSError(message) from error
        raise _explained(error, config)  # noqa: B904 (an unknown error keeps its own cause)
    except MisconfigurationException as error:
        raise InputError(" ".join(str(error).split())) from error
    except (RuntimeError, MemoryError, ValueError, AttributeError, PicklingError) as error:
        raise _explained(error, config)  # noqa: B904 (an unknown error keeps its own cause)
    except (OSError, ImportError, SystemError) as error:
        raise _explained(error, config) if memory.ran_out(error) else error  # noqa: B904
    finally:  # after one Ctrl-C, Lightning would leave a notebook deaf to the next
        if on_ctrl_c is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_ctrl_c)


def _explained(error: Exception, config: Config) -> Exception:
    """Return an InputError for a failure that has a known cure, and any other as it is."""
    if isinstance(error, InputError):
        return error
    text = f"{type(error).__name__}: {error}"
    if memory.ran_out(error):
        sizes = " or ".join(network_keys(config.model))
        return InputError(
            f"Training ran out of memory. Lower batch_size (now {config.batch_size}), or "
            f"{sizes}; or use fewer samples or a coarser grid. Any checkpoints are kept, and "
            "init= takes one."
        )
    if "SyncBatchNorm" in text and "GPU" in text:
        return InputError("SyncBatchNorm runs only on GPUs. On a CPU, use plain batch norm.")
    if "Can't pickle" in text or "Can't get local object" in text:
        return InputError(
            f"Each process needs a copy of the network, the loss and the callbacks ({error}). "
            "Define that at the top of a module. For a moving average, use callbacks=ema."
        )
    if "parameters that were not used in producing the loss" in text:
        return InputError(
            "Some weights of the network take no part in the loss, and DDP waits for their "
            "gradients. Add trainer.strategy=ddp_find_unused_parameters_true."
        )
    return error
