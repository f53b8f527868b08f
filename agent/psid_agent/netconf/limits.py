"""What one client may ask of the endpoint."""

MESSAGE_BYTES = 128 * 1024 * 1024  # 500 bytes for each PSID of a full table
HELLO_BYTES = 1024 * 1024
NESTING = 64
FILTER_BYTES = 4 * 1024 * 1024  # as XPath
SESSIONS = 64  # of each user over SSH
LOGINS = 128  # SSH connections that have not authenticated yet
LOGIN_SECONDS = 30  # to authenticate, and again to say hello
BACKLOG_BYTES = 64 * 1024 * 1024  # of notifications that a client has not read
