"""One small fit that the tests of diagnostics share."""

import functools

from support.models import small_model


@functools.cache
def small_fit():
    return small_model().model.fit()


def with_totals(model, change):
    """The model with its indices and catches changed by a function of their table."""
    return model.revised(data=model.source.replace(totals=change(model.source.totals)))
