"""Keeping other web sites out of a server that any page in the user's browser could address."""

import re

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

# Any port is allowed, since a tunnel such as `ssh -L` may change it.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d{1,5})?", re.IGNORECASE)
_HEADERS = {
    # Plotly sets styles from its script. Nothing else that is inline, or from elsewhere, may load.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def objection(method: str, path: str, headers: Headers) -> str | None:
    """Why a request is refused, if it is."""
    host = headers.get("host", "")
    # A site can point its own name at this machine, and the browser then sends that name.
    if not _LOOPBACK.fullmatch(host):
        return "The explorer answers only at 127.0.0.1 and localhost."
    is_link = (method, path, headers.get("sec-fetch-dest")) == ("GET", "/", "document")
    is_foreign = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
    if headers.get("origin", f"http://{host}") != f"http://{host}" or (is_foreign and not is_link):
        return "The explorer answers only its own page."
    # Another site's form can post text without asking the server first, but it cannot post JSON.
    if method == "POST" and headers.get("content-type", "").partition(";")[0] != "application/json":
        return "The explorer takes only application/json."
    return None


class Guard:
    """Middleware that refuses other hosts and origins, and confines the page to this server."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        reason = objection(scope["method"], scope["path"], Headers(scope=scope))
        app = self.app if reason is None else PlainTextResponse(reason, 403)
        await app(scope, receive, send_with_headers)
