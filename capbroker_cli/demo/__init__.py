"""`capbroker demo`: a story that checks its own claims, or a busy factory for the console."""
