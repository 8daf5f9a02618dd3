"""The reason phrases of failure responses (RFC 3261 section 21, and later RFCs)."""

_PHRASES = {
    400: "Bad Request",
    401: "Unauthorized",
    402: "Payment Required",
    403: "Forbidden",
    404: "Not Found",
    405: "Method Not Allowed",
    406: "Not Acceptable",
    407: "Proxy Authentication Required",
    408: "Request Timeout",
    410: "Gone",
    413: "Request Entity Too Large",
    414: "Request-URI Too Long",
    415: "Unsupported Media Type",
    416: "Unsupported URI Scheme",
    417: "Unknown Resource-Priority",
    420: "Bad Extension",
    421: "Extension Required",
    423: "Interval Too Brief",
    480: "Temporarily Unavailable",
    481: "Call/Transaction Does Not Exist",
    482: "Loop Detected",
    483: "Too Many Hops",
    484: "Address Incomplete",
    485: "Ambiguous",
    486: "Busy Here",
    487: "Request Terminated",
    488: "Not Acceptable Here",
    491: "Request Pending",
    493: "Undecipherable",
    500: "Server Internal Error",
    501: "Not Implemented",
    502: "Bad Gateway",
    503: "Service Unavailable",
    504: "Server Time-out",
    505: "Version Not Supported",
    513: "Message Too Large",
    580: "Precondition Failure",
    600: "Busy Everywhere",
    603: "Decline",
    604: "Does Not Exist Anywhere",
    606: "Not Acceptable",
    607: "Unwanted",
    608: "Rejected",
}
# The responses that are invalid without a header of their own (RFC 3261, 3329 and 4028).
REQUIRED_HEADERS = {
    401: "WWW-Authenticate",
    405: "Allow",
    407: "Proxy-Authenticate",
    415: "Accept",
    420: "Unsupported",
    421: "Require",
    422: "Min-SE",
    423: "Min-Expires",
    494: "Security-Server",
}
_CLASSES = {4: "Request Failure", 5: "Server Failure", 6: "Global Failure"}


def reason_phrase(code: int) -> str:
    """For a code from 400 to 699."""
    return _PHRASES.get(code) or _CLASSES[code // 100]
