"""Tables and plots across results."""
