"""Writes docs/api/, the contract for programs in other languages, from the models in `schemas`."""
