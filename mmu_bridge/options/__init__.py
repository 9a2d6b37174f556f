"""Every option, defined once. The flags, Python's docstrings and MATLAB's names come from here. Quick to import."""
