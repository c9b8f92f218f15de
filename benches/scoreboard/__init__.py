"""How often a default fit finds the best minimum from far off, and whether it owns up if not.

Run it as `python -m benches.scoreboard`. A quarter of the problems are held out: the search is
developed on the others, and `--held-out` adds these for the published figures.
"""
