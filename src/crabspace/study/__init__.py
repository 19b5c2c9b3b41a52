"""The study file, and the steps that it runs."""
