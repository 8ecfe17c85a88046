seconds: 2
solves: 16
held_out: 4
width: 24
