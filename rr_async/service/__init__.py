"""Sites of named buses and readers, their events as JSON, and a gateway to other programs.

Importing this package needs no optional dependency. If `Gateway` needs one that is missing, its
error names the extra to install.
"""

from rr_async.service.config.site import Site
from rr_async.service.config.site_file import SiteError
from rr_async.service.events.encoder import EventEncoder
from rr_async.service.events.records import EVENT_FIELDS
from rr_async.service.gateway import Gateway
from rr_async.service.journal.files import JournalError

__all__ = ["EVENT_FIELDS", "EventEncoder", "Gateway", "JournalError", "Site", "SiteError"]
