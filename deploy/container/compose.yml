# Untried: this has never been run. A pair with PostgreSQL and Prometheus, published on loopback only.
#   DATABASE_PASSWORD=... NETWORK_TOKEN=... docker compose -f deploy/container/compose.yml up
x-node: &node
  build: { context: ../.., dockerfile: deploy/container/Dockerfile }
  restart: always
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 135s
  ulimits: { nofile: 262144 }
  depends_on: [postgres]
x-shared: &shared
  GMLC_DATABASE__URL: postgres://gmlc:${DATABASE_PASSWORD:?}@postgres/gmlc
  GMLC_NETWORK__TOKEN: ${NETWORK_TOKEN:?}
  GMLC_HELD__PUBLIC_URL: ${PUBLIC_URL:-http://127.0.0.1:9210}

services:
  gmlc-a:
    <<: *node
    environment: { <<: *shared, GMLC_NODE__NAME: a, GMLC_PAIR__MATE_NAME: b, GMLC_PAIR__MATE_URL: "http://gmlc-b:9212" }
    ports: ["127.0.0.1:9210:9210", "127.0.0.1:9212:9212", "127.0.0.1:9213:9213"]
    volumes: ["a:/var/lib/gmlc"]
  gmlc-b:
    <<: *node
    environment: { <<: *shared, GMLC_NODE__NAME: b, GMLC_PAIR__MATE_NAME: a, GMLC_PAIR__MATE_URL: "http://gmlc-a:9212" }
    ports: ["127.0.0.1:9220:9210", "127.0.0.1:9222:9212", "127.0.0.1:9223:9213"]
    volumes: ["b:/var/lib/gmlc"]
  postgres:
    image: postgres:15
    restart: always
    environment: { POSTGRES_USER: gmlc, POSTGRES_PASSWORD: "${DATABASE_PASSWORD:?}" }
    volumes: ["postgres:/var/lib/postgresql/data"]
  prometheus:
    image: prom/prometheus
    restart: always
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["../prometheus:/etc/prometheus:ro"]

volumes: { a: {}, b: {}, postgres: {} }
