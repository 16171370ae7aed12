"""Plots. They need matplotlib (the `plots` extra).

Each draws on `ax`, or on a new figure, and returns the axes: `ax.figure.savefig("plot.pdf")`.
"""

from .reports.plots import coefficients, convergence, logit_check, matching, residuals, surplus

__all__ = ["coefficients", "convergence", "logit_check", "matching", "residuals", "surplus"]
