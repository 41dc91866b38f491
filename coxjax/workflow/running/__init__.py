"""Running compiled programs: chains, threads, devices, memory, seeds and messages. Private."""
