"""Staging, and writing a plan's files."""
