"""What a check has found that is no failure, and is not well either."""


class Caution(Exception):
    """The settings work, but not as their author is likely to expect. `check` prints it and still exits with 0."""
