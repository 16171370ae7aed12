"""Markets of drawn individuals, solved exactly."""
