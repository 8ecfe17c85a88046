"""The simulated graph, behind the interface through which training uses CUDA's."""

from contextlib import nullcontext

from simulated import device
from simulated.graph import Graph


class SimulatedGraphs:
    #: The replays of all graphs so far.
    replays = 0

    def __init__(self, device):
        pass

    def warming_up(self):
        return nullcontext()

    def watch(self, step):
        with device.counting() as counts:
            result = step()
        return result, bool(counts.copies)

    def capture(self, step):
        with Graph().capturing() as graph:
            result = step()

        def replay():
            SimulatedGraphs.replays += 1
            graph.replay()

        return result, replay
