# From the top of the source: docker build -f docker/Dockerfile -t edgeproxy .

# Debian 12 or later, Ubuntu 24.04 or later, or any image with Python 3.11 or later and glibc.
ARG BASE_IMAGE=debian:12-slim

FROM ${BASE_IMAGE} AS python
# Debian keeps only a package's latest version, so a pin would break at the next security fix.
# hadolint ignore=DL3008
RUN if ! command -v python3; then \
        apt-get update \
        && DEBIAN_FRONTEND=noninteractive \
            apt-get install -y --no-install-recommends ca-certificates python3 \
        && rm -rf /var/lib/apt/lists/*; \
    fi \
    && install -d -o 10001 -g 10001 /var/cache/edgeproxy
ENV PATH=/opt/edgeproxy/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin

FROM python AS build
# hadolint ignore=DL3008
RUN if ! python3 -c "import ensurepip"; then \
        apt-get update \
        && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends python3-venv \
        && rm -rf /var/lib/apt/lists/*; \
    fi \
    && python3 -m venv /opt/edgeproxy
WORKDIR /source
COPY --chown=10001:10001 . .
# Further packages to install, such as your own policy.
ARG PLUGINS=""
# hadolint ignore=DL3013,SC2086
RUN pip install --no-cache-dir --constraint constraints.txt . ${PLUGINS}

# Locust and the locustfiles: --target loadtest
FROM build AS loadtest
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --constraint constraints.txt '.[loadtest]'
USER 10001:10001
ENTRYPOINT ["locust"]

FROM python AS cell
COPY --from=build /opt/edgeproxy /opt/edgeproxy
COPY --chown=10001:10001 docker/healthcheck.py /opt/healthcheck.py
# Nothing is written outside the volume. numba would otherwise compile anew at every start.
ENV EDGEPROXY_LISTEN=0.0.0.0:8080 \
    EDGEPROXY_CACHE_DIR=/var/cache/edgeproxy/store \
    NUMBA_CACHE_DIR=/var/cache/edgeproxy/numba
VOLUME /var/cache/edgeproxy
USER 10001:10001
EXPOSE 8080 9180 9280
HEALTHCHECK --interval=10s --timeout=5s --start-period=2m \
    CMD ["python3", "-IS", "/opt/healthcheck.py"]
ENTRYPOINT ["edgeproxy"]
CMD ["serve"]
