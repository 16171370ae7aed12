"""Estimation under any shocks, and what follows from a fit."""
