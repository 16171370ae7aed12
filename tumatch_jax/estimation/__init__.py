"""Estimators and their standard errors, written once for every provider of demand."""
