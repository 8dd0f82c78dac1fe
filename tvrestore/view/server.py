"""The page's server. It is for one user: on loopback, behind a token, and with no other files."""

import contextlib
import re
import secrets
import socket
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from flask import Blueprint, Flask, Response, abort, jsonify, request, send_from_directory
from werkzeug.exceptions import HTTPException
from werkzeug.serving import WSGIRequestHandler, make_server
from xstatic.pkg import leaflet

from tvrestore.jobs.outcome import cause_of
from tvrestore.view.choices import Flags
from tvrestore.view.open_files import OpenFiles
from tvrestore.view.wording import asks_for_axes, for_page

_PAGE = Path(__file__).parent / "page"
_LOCAL_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d+)?", re.IGNORECASE)
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' blob: data:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",  # The token is in the address.
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
# Some systems' tables call JavaScript plain text, which a browser will not run as a module.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}


@dataclass(frozen=True)
class Server:
    url: str
    thread: threading.Thread

    def wait(self) -> None:
        """Until an interrupt, which is how it is meant to end."""
        with contextlib.suppress(KeyboardInterrupt):
            while self.thread.is_alive():
                self.thread.join(1)


class _Unlogged(WSGIRequestHandler):
    def log(self, type: str, message: str, *args: object) -> None:
        pass


@contextlib.contextmanager
def serving(source: Path | None, given: Flags, port: int = 0) -> Iterator[Server]:
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        cause = cause_of(error).partition(" (")[0]
        raise ValueError(f"--port {port}: {cause}") from None
    with listener, OpenFiles(source, given) as opened_files:
        token, port = secrets.token_urlsafe(24), listener.getsockname()[1]
        app = application(opened_files, token)
        server = make_server(
            "127.0.0.1", port, app, threaded=True, request_handler=_Unlogged, fd=listener.fileno()
        )
        opened_files.load_first_soon()
        thread = threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True)
        thread.start()
        try:
            yield Server(f"http://127.0.0.1:{port}/{token}/", thread)
        finally:
            server.shutdown()
            thread.join()


def application(opened_files: OpenFiles, token: str) -> Flask:
    app = Flask(__name__, static_folder=None)
    app.register_blueprint(_routes(opened_files), url_prefix=f"/{token}")

    @app.before_request
    def admit() -> None:
        """A name that merely resolves to this machine is another site's, and so is an Origin."""
        host, sent = request.headers.get("Host", ""), request.path.split("/")[1]
        is_own = request.headers.get("Origin", f"http://{host}") == f"http://{host}"
        has_token = secrets.compare_digest(sent.encode(errors="replace"), token.encode())
        if not (_LOCAL_HOST.fullmatch(host) and is_own and has_token):
            abort(403, "open the address that tvrestore view printed")

    @app.after_request
    def secure(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response

    @app.errorhandler(Exception)
    def refuse(error: Exception) -> tuple[Response, int]:
        if isinstance(error, HTTPException):
            return jsonify(error=error.description), error.code or 500
        cause, exists = cause_of(error), isinstance(error, FileExistsError)
        message = for_page(cause, list(opened_files.files.values()))
        return jsonify(error=message, exists=exists, needsAxes=asks_for_axes(cause)), 400

    return app


def _routes(opened_files: OpenFiles) -> Blueprint:
    routes = Blueprint("page", __name__)

    @routes.get("/", defaults={"name": "index.html"})
    @routes.get("/page/<name>")
    def page(name: str) -> Response:
        return send_from_directory(_PAGE, name, mimetype=_TYPES.get(Path(name).suffix))

    @routes.get("/leaflet/<any('leaflet.js', 'leaflet.css'):name>")
    def library(name: str) -> Response:
        return send_from_directory(leaflet.BASE_DIR, name, mimetype=_TYPES[Path(name).suffix])

    @routes.get("/start")
    def start() -> Response:
        return jsonify(opened_files.start())

    @routes.put("/copy")
    def copy() -> Response:
        return jsonify(opened_files.copy(request.args["name"], request.stream))

    @routes.post("/open")
    def open_files() -> Response:
        return jsonify(opened_files.open(request.get_json()["files"]))

    @routes.post("/file/<key>/axes")
    def name_axes(key: str) -> Response:
        return jsonify(opened_files.with_axes(key, str(request.get_json()["axes"])))

    @routes.get("/file/<key>")
    def described(key: str) -> Response:
        return jsonify(opened_files.bench(key).described())

    @routes.post("/file/<key>/<any(look, before, plan, after):question>")
    def ask(key: str, question: str) -> Response:
        bench = opened_files.bench(key)
        with _superseded():
            answer = getattr(bench, question)(request.get_json())
        return Response(answer, mimetype="image/png") if type(answer) is bytes else jsonify(answer)

    @routes.post("/file/<key>/save")
    def save(key: str) -> Response:
        bench = opened_files.bench(key)
        with _superseded():
            return jsonify(bench.save(request.get_json()).described())

    @routes.route("/file/<key>/save/<tab>", methods=["GET", "DELETE"])
    def saving(key: str, tab: str) -> Response:
        job = opened_files.bench(key).savings.get(tab)
        if job and request.method == "DELETE":
            job.cancel()
        return jsonify(job and job.described())

    return routes


@contextlib.contextmanager
def _superseded() -> Iterator[None]:
    from tvrestore.runtime.threads import Cancelled

    try:
        yield
    except Cancelled:
        abort(409, "a newer request took its place")
