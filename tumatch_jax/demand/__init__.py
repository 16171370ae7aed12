"""What estimators need from a market, whoever provides it."""
