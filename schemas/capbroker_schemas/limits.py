"""The limits that a sender can run into, each with its reason."""

# An event repeats the trajectory and adds to it, and must stay under the 1 MiB that NATS carries.
MAX_BODY_BYTES = 256 * 1024
MAX_PHASES = 256
MAX_FALLBACKS = 16

# Reading a message takes time for each value, and every other caller waits meanwhile. The first is for an array or
# object with no limit of its own. The second counts an array or object double, and a page may have four times as many.
MAX_ENTRIES = 4096
MAX_VALUES = 60_000
# A key is repeated in each fault that lies below it.
MAX_KEY_CHARS = 256
# Past this many faults, even listing them takes too long.
MAX_FAULTS = 1024

# A year is longer than any planning window, and keeps the sum of all phases a valid date.
MAX_DURATION_S = 366 * 86400

# A shorter heartbeat would end a healthy robot whenever one message is late.
MIN_HEARTBEAT_S = 0.5

# How many may wait in one domain's queue. Each is looked at whenever room comes free.
MAX_QUEUED = 1024

# Holds the longest commitment ID and a random suffix.
MAX_REQUEST_ID_CHARS = 256

# A page ends at whichever comes first.
MAX_PAGE_ITEMS = 1000
MAX_PAGE_BYTES = 768 * 1024

# How far ahead of the Broker's clock an envelope may be dated. One dated later would stay the latest for too long.
MAX_CLOCK_SKEW_S = 5.0

# Room for every unexpired envelope of a domain, so that a submission can still name one after a restart.
ENVELOPES_KEPT = 256

# How long an ended commitment, and so its key, is remembered unless the settings say otherwise.
DEFAULT_RETENTION_S = 86400.0
