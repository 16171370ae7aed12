"""The exact solver. It knows arrays, and nothing of labels, files or printing.

program   the dual problem, as a linear map from prices to utilities
kernels   the JAX pass over a chunk of individuals
pricing   that pass over everyone, and the undecided individuals it finds (a `pool`)
newton    the smoothed dual on a pool; `smoothing` lowers its temperature stage by stage
master    the restricted LP, on HiGHS
columns   column generation; `certificate` checks its answer from scratch
"""
