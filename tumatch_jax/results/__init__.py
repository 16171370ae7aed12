"""What solving and estimating return: plain data, with labelled views."""
