# TEMP-ALIAS
from rr_async.service.web.access import origin_of

__all__ = ["origin_of"]
