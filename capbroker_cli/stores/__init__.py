"""Backs up, moves and checks stores."""
