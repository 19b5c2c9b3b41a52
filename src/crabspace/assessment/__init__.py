"""The population engine, and its fit to data."""
