"""Transfers between nodes and rigid bodies, each of which has three shifts and three turns.

Vectors are (3, nodes). `members` are some nodes' indices, their bodies and their lever arms. A
value counts only where `free` is not zero.
"""

from dcrm._support.aligned import Array
from dcrm._support.compiling import kernel


@kernel
def add_resultants(bodies: Array, forces: Array, free: Array, members: tuple) -> None:
    nodes, owners, arms = members
    for i in range(len(nodes)):
        for c in range(3):
            if free[c, nodes[i]]:
                force, body, a, b = forces[c, nodes[i]], owners[i], (c + 1) % 3, (c + 2) % 3
                bodies[body, c] += force
                bodies[body, 3 + a] += force * arms[i, b]
                bodies[body, 3 + b] -= force * arms[i, a]


@kernel
def add_motions(bodies: Array, u: Array, free: Array, members: tuple) -> None:
    nodes, owners, arms = members
    for i in range(len(nodes)):
        for c in range(3):
            if free[c, nodes[i]]:
                body, a, b = owners[i], (c + 1) % 3, (c + 2) % 3
                turn = bodies[body, 3 + a] * arms[i, b] - bodies[body, 3 + b] * arms[i, a]
                u[c, nodes[i]] += bodies[body, c] + turn
