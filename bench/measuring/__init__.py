"""What all benchmarks share: options, timers, fresh processes, errors and tables."""
