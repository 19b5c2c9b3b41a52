"""Bias studies: fit estimators to data drawn from known truths."""
