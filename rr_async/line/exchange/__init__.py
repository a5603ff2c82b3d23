"""One exchange: the `Transceiver` sends it, and the rules in `replies` judge what returns."""
