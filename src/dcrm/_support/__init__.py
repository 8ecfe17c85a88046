"""What every layer may use: errors, memory, atomic writes, devices, threads and compiling."""
