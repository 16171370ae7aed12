"""Logit and nested logit, in closed form."""
