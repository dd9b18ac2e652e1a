"""One file per storage system. Each translates calls and errors, and nothing else."""
