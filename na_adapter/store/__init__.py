"""The adapter's tables, and the journal that writes them."""
