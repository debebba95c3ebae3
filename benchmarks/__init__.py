"""Studies and benchmarks. Each module is one command, and prints the tables in docs/."""
