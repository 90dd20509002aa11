"""How a store fails."""


class StoreError(Exception):
    """The store is full, locked or away. Nothing was written, and the call may be tried again."""


class Deposed(Exception):
    """This owner may write no more. Its term ends, and the process goes on."""
