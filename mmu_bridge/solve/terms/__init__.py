"""Goals as they build the surrogate, from the values of rows, whichever quantity those are."""
