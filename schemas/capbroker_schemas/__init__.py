"""The contract: what crosses the bus, as pydantic models, with its subjects, error codes and limits."""
