"""Errors, argument checks, memory, threads, progress and atomic writes."""
