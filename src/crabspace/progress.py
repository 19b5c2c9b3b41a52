"""How long work tells its caller where it has got to."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Called with a task's label, the steps done and the steps in all. Call it with none done as the task starts."""


def silent(task: str, done: int, total: int) -> None:
    """Show nothing."""
