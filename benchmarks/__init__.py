"""Speed and accuracy against SLICOT and SciPy. Run `python -m benchmarks`."""
