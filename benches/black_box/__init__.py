"""Black-box models in the manner of jax-sysid, raced against it: `python -m benches.black_box`."""
