"""Reference points and harvest control rules."""
