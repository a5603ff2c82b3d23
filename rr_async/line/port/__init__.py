"""The port: `urls` picks a `Connector`, and a `PortKeeper` keeps it open."""
