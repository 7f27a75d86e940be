"""From options and curves to the kernels' arrays, and the units that lead back. NumPy only."""
