"""A real nginx on a free loopback port."""

import os
import shutil
import socket
import subprocess
from contextlib import contextmanager

from tests.servers import wait_until

NGINX = shutil.which("nginx", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")
_CONFIGURATION = """
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    scgi_temp_path scgi;
    uwsgi_temp_path uwsgi;
    server {{
        listen 127.0.0.1:{port};
        location / {{ return 404; }}
        {location}
    }}
}}
"""


@contextmanager
def nginx(location, folder):
    """Yields the URL of a server with this `location` block."""
    with socket.socket() as reserved:
        # Bound but not listening: on Linux nginx can share the port, and no other test is given it.
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind(("127.0.0.1", 0))
        _, port = reserved.getsockname()
        (folder / "nginx.conf").write_text(_CONFIGURATION.format(port=port, location=location))
        process = subprocess.Popen([NGINX, "-p", folder, "-c", "nginx.conf", "-e", "stderr"])

        def listening():
            assert process.poll() is None, f"nginx exited with {process.returncode}"
            return (folder / "nginx.pid").exists()

        try:
            wait_until(listening, "nginx to start")
            yield f"http://127.0.0.1:{port}"
        finally:
            process.kill()
            process.wait()
