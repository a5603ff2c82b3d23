"""The JSON event, its id, the state that events add up to, and history queries. No I/O."""
