"""The port: `urls` picks a `Connector`, and a `PortSupervisor` keeps it open."""
