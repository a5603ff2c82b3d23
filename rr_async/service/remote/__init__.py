"""The calls of `rr_async.client`: how they travel, and how the gateway runs them."""
