"""The JSON event, its id, the served state, subscriptions and queries."""
