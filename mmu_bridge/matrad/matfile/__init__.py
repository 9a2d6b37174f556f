"""The MAT file format, with nothing of matRad."""
