"""Benchmarks of greyfit against its peers. Start at `python -m benches.compare --help`."""
