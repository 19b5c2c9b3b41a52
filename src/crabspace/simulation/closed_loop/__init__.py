"""Management strategy evaluation: sample, assess, set the catch and take it, year after year."""
