"""The refusal of a steady state to a queue that has none."""


def require_stable(load: float, what: str, definition: str) -> None:
    if not load < 1:
        raise ValueError(
            f"The queue has no {what}: its load, {definition}, is {load:.6g} and must be below 1. "
            "Check that all inputs use the same unit of time."
        )
