# A site and a hub on three impaired links, with traffic, status pages, Prometheus and Grafana. See docs/contributing.md.
#
#   docker compose up --build -d
#   docker compose exec lte impair cut        # or degrade, throttle, corrupt, heal
#   docker compose exec site smated status

x-node: &node
  build:
    context: .
    dockerfile: docker/Dockerfile
    args:
      BASE_IMAGE: ${BASE_IMAGE:-debian:bookworm-slim}
  init: true

x-router: &router
  <<: *node
  cap_add: [NET_ADMIN]
  devices: [/dev/net/tun]

x-link: &link
  <<: *router
  depends_on: [hub]
  sysctls:
    net.ipv4.ip_forward: 1
    # The emulator hands packets back through a TUN device, after NAT has given them a local source.
    net.ipv4.conf.all.accept_local: 1
    net.ipv4.conf.all.rp_filter: 0
    net.ipv4.conf.default.rp_filter: 0

services:
  hub:
    <<: *router
    command: start hub
    networks: [internet, metrics]
    volumes: [key:/etc/smated/key]

  dsl:
    <<: *link
    command: start link dsl
    networks: [dsl, internet]

  lte:
    <<: *link
    command: start link lte
    networks: [lte, internet]

  satellite:
    <<: *link
    command: start link satellite
    networks: [satellite, internet]

  site:
    <<: *router
    command: start site
    depends_on: [dsl, lte, satellite]
    networks: [dsl, lte, satellite, metrics]
    volumes: [key:/etc/smated/key:ro]

  traffic:
    <<: *node
    command: start traffic
    network_mode: service:site

  # Docker publishes no port of an internal network, so this relays the two ends' pages.
  pages:
    <<: *node
    command: start pages
    depends_on: [site]
    cap_add: [NET_ADMIN]
    sysctls:
      net.ipv4.ip_forward: 1
    networks: [metrics, default]
    ports:
      - "127.0.0.1:${SITE_PAGE_PORT:-9747}:9747"
      - "127.0.0.1:${HUB_PAGE_PORT:-9748}:9748"

  prometheus:
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v2.53.0}
    entrypoint: /bin/prometheus
    command: --config.file=/etc/prometheus/prometheus.yml --storage.tsdb.path=/prometheus
    networks: [metrics, default]
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    volumes:
      - ./docker/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./config/prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro

  grafana:
    image: ${GRAFANA_IMAGE:-grafana/grafana:11.1.0}
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/smated.json
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    volumes:
      - ./docker/grafana/datasource.yml:/etc/grafana/provisioning/datasources/smated.yml:ro
      - ./docker/grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/smated.yml:ro
      - ./config/grafana/smated.json:/etc/grafana/dashboards/smated.json:ro

# Internal networks have no way out, so test traffic stays in the lab.
networks:
  dsl: {internal: true}
  lte: {internal: true}
  satellite: {internal: true}
  internet: {internal: true}
  metrics: {internal: true}

volumes:
  key:
