"""One exchange: the `Transceiver` sends the command, and `replies` recognises its reply."""
