"""The events of a running gateway: their order, their subscribers, and restarts."""
