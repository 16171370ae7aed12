"""What follows from data and fits: tests, counterfactuals and indices."""
