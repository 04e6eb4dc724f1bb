# From the root of a checkout: docker build --file deploy/Dockerfile --tag duecache:local .
# The full image has a C compiler.
FROM python:3.11 AS build
ENV DUECACHE_COMPILE=required
COPY . /source
RUN python -m venv /opt/duecache && /opt/duecache/bin/pip install --no-cache-dir "/source[redis,nats]"

FROM python:3.11-slim
COPY --from=build /opt/duecache /opt/duecache
RUN install --directory --owner 10001 --group 10001 /var/cache/duecache
USER 10001:10001
ENV PATH=/opt/duecache/bin:$PATH
ENV DUECACHE_METRICS=0.0.0.0:9464
EXPOSE 7070 9464
HEALTHCHECK --start-period=5m CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1:9464'); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["duecache"]
CMD ["serve"]
