# Any Debian-like image with python3 (3.11 or newer) and its venv module will do.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
ENV PATH=/opt/adadist/bin:$PATH
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY core core
COPY service service
RUN python3 -m venv /opt/adadist \
    && pip install --no-cache-dir --constraint constraints.txt ".[formats,cluster]"
COPY docker/compile_kernels.py ./
RUN NUMBA_CACHE_DIR=/opt/adadist/kernels python compile_kernels.py \
    && chmod -R a+rX /opt/adadist/kernels

FROM ${BASE_IMAGE} AS runtime
# A new volume takes its owner from the folder it is mounted on. Group 0 serves platforms that pick the user.
RUN useradd --uid 10001 --user-group --home-dir /tmp --no-create-home adadist \
    && install -d -o 10001 -g 0 -m 775 /data /reports
COPY --from=build /opt/adadist /opt/adadist
COPY docker/entrypoint.sh /opt/adadist/entrypoint.sh
RUN chmod 644 /opt/adadist/entrypoint.sh
ENV PATH=/opt/adadist/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/tmp/adadist-kernels \
    ADADIST_INDEX=/data/index \
    ADADIST_HOST=0.0.0.0 \
    ADADIST_PORT=8000
WORKDIR /data
ENTRYPOINT ["sh", "/opt/adadist/entrypoint.sh"]

FROM runtime AS loadtest
COPY constraints.txt /opt/loadtest/
COPY loadtest /opt/loadtest/loadtest
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --constraint /opt/loadtest/constraints.txt locust psutil \
    && chmod -R a+rX /opt/loadtest
ENV PYTHONPATH=/opt/loadtest
USER 10001:10001
CMD ["python", "-m", "loadtest", "--reports", "/reports"]

FROM runtime AS server
USER 10001:10001
EXPOSE 8000
# The start period covers verifying a large index.
HEALTHCHECK --interval=10s --timeout=5s --start-period=180s \
    CMD ["python", "-S", "-c", "import http.client as h, os; c = h.HTTPConnection('127.0.0.1', int(os.environ['ADADIST_PORT'])); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
CMD ["serve"]
