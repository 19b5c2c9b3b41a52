"""Reading and writing files: one tolerant table reader, and the agencies' formats on top of it."""
