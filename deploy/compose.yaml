# duecache with Prometheus and Grafana. Every port is published on the host's loopback only.
#   DUECACHE_ORIGIN=https://origin.example.com/media/ docker compose --file deploy/compose.yaml up --build
services:
  duecache:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    # Before you publish 7070 any wider, replace --allow-anyone with DUECACHE_TOKEN.
    command:
      - serve
      - --listen=tcp://0.0.0.0:7070
      - --allow-anyone
      - --adapter=dir:///var/cache/duecache
      - --weight-by=size
    environment:
      DUECACHE_CAPACITY: ${DUECACHE_CAPACITY:-1GiB}
      DUECACHE_ORIGIN: ${DUECACHE_ORIGIN:?set it to the URL that objects are loaded from}
    ports:
      - 127.0.0.1:7070:7070
      - 127.0.0.1:9464:9464
    volumes:
      - cache:/var/cache/duecache
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 45s
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./compose/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./rules.yml:/etc/prometheus/rules.yml:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/duecache.json
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - ./compose/datasource.yml:/etc/grafana/provisioning/datasources/duecache.yml:ro
      - ./compose/dashboards.yml:/etc/grafana/provisioning/dashboards/duecache.yml:ro
      - ./dashboard.json:/etc/grafana/dashboards/duecache.json:ro
    restart: unless-stopped

volumes:
  cache:
  prometheus:
