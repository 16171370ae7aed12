"""The exact solver. It knows arrays, and nothing of labels, files or printing.

program     the dual problem, as a linear map from prices to utilities
kernels     the JAX passes over a chunk of individuals
pricing     the exact pass over everyone, and the undecided individuals it finds (a `pool`)
smoothed    smoothed demand and its derivative, over a pool or over `shortlists` on the device
newton      descent on either; `smoothing` lowers the temperature, with pools from `stages`
sampling    how many individuals a stage looks at; `stragglers` are the prices it leaves behind
master      the restricted LP, on HiGHS
columns     column generation; `certificate` checks its answer from scratch
curvature   smoothed demand for standard errors
"""
