"""Joins DICOM, workspaces and settings into an anatomy or a Case."""
