"""Matplotlib figures drawn from plain tables, for the report and for each result's ``plot()``."""
