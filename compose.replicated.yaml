# Three NATS nodes, PostgreSQL, three Brokers and two adapters. The passwords come from .env, and none has a default.
# See docs/guides/deployment.md.
name: capbroker-replicated

x-locked-down: &locked-down
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-service: &service
  <<: *locked-down
  build: .
  restart: unless-stopped
  volumes: ["./deploy/replicated.toml:/etc/capbroker.toml:ro"]
  healthcheck:
    test:
      - CMD
      - python
      - -c
      - >-
        from http.client import HTTPConnection;
        service = HTTPConnection("127.0.0.1:8080");
        service.request("GET", "/readyz");
        raise SystemExit(service.getresponse().status != 200)
    interval: 5s
    timeout: 5s
    start_period: 60s

x-service-environment: &service-environment
  NATS_URL: &nats-url nats://nats-1:4222,nats://nats-2:4222,nats://nats-3:4222
  PGPASSWORD: ${POSTGRES_PASSWORD:?see docs/guides/deployment.md}

x-nats: &nats
  <<: *locked-down
  image: nats:2.15-alpine
  command: [nats-server, --config, /etc/nats/cluster.conf, --store_dir, /var/tmp, --port, "4222", --http_port, "8222"]
  # A new volume takes the permissions of its mount point, and /var/tmp is one that any user may write to.
  user: "10001:10001"
  restart: unless-stopped
  healthcheck:
    test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8222/healthz"]
    interval: 5s
    timeout: 5s
    start_period: 60s

# NATS parses these as it does its configuration, hence the inner quotes.
x-nats-environment: &nats-environment
  BROKER_PASSWORD: "'${BROKER_PASSWORD:?see docs/guides/deployment.md}'"
  ADAPTER_PASSWORD: "'${ADAPTER_PASSWORD:?see docs/guides/deployment.md}'"
  OPERATOR_PASSWORD: "'${OPERATOR_PASSWORD:?see docs/guides/deployment.md}'"
  ROUTE_PASSWORD: "'${ROUTE_PASSWORD:?see docs/guides/deployment.md}'"
  NODE_ROUTES: >-
    ['nats://route:${ROUTE_PASSWORD:?}@nats-1:6222',
    'nats://route:${ROUTE_PASSWORD:?}@nats-2:6222',
    'nats://route:${ROUTE_PASSWORD:?}@nats-3:6222']

services:
  nats-1:
    <<: *nats
    environment: {<<: *nats-environment, NODE_NAME: nats-1, NODE_LISTEN: "'nats-1:6222'"}
    volumes: ["nats-1:/var/tmp", "./deploy/nats:/etc/nats:ro"]
    ports: ["127.0.0.1:4222:4222"]

  nats-2:
    <<: *nats
    environment: {<<: *nats-environment, NODE_NAME: nats-2, NODE_LISTEN: "'nats-2:6222'"}
    volumes: ["nats-2:/var/tmp", "./deploy/nats:/etc/nats:ro"]
    ports: ["127.0.0.1:4223:4222"]

  nats-3:
    <<: *nats
    environment: {<<: *nats-environment, NODE_NAME: nats-3, NODE_LISTEN: "'nats-3:6222'"}
    volumes: ["nats-3:/var/tmp", "./deploy/nats:/etc/nats:ro"]
    ports: ["127.0.0.1:4224:4222"]

  postgres:
    <<: *locked-down
    image: postgres:18-alpine
    user: "70:70"  # The image's own `postgres`.
    environment: {POSTGRES_PASSWORD: "${POSTGRES_PASSWORD:?}"}
    volumes: ["postgres:/var/lib/postgresql"]
    tmpfs: [/tmp, "/var/run/postgresql:mode=1777"]
    restart: unless-stopped
    healthcheck:
      # Over TCP, which the image opens only once it has made the database.
      test: [CMD, pg_isready, --quiet, --host, 127.0.0.1, --port, "5432"]
      interval: 5s
      timeout: 5s
      start_period: 60s

  adapter:
    <<: *service
    deploy: {replicas: 2}
    command: [adapter, --store, &store "postgresql://postgres@postgres:5432/postgres", --config, /etc/capbroker.toml,
              --http-port, "8080"]
    environment: {<<: *service-environment, NATS_USER: adapter, NATS_PASSWORD: "${ADAPTER_PASSWORD:?}"}
    depends_on:
      nats-1: {condition: service_healthy}
      nats-2: {condition: service_healthy}
      nats-3: {condition: service_healthy}
      postgres: {condition: service_healthy}

  broker:
    <<: *service
    deploy: {replicas: 3}
    command: [broker, --store, *store, --config, /etc/capbroker.toml, --http-port, "8080", --http-host, 0.0.0.0]
    environment:
      <<: *service-environment
      NATS_USER: broker
      NATS_PASSWORD: ${BROKER_PASSWORD:?}
      CAPBROKER_HTTP_TOKEN: ${CONSOLE_TOKEN:?see docs/guides/deployment.md}
    ports: ["127.0.0.1:8080-8095:8080"]  # Each replica takes one.
    depends_on:
      adapter: {condition: service_healthy}

  simulator:
    <<: *locked-down
    build: .
    profiles: [simulator]
    command: [simulate]
    # It plays many agents and changes the capacity, which only the operator may.
    environment: {NATS_URL: *nats-url, NATS_USER: operator, NATS_PASSWORD: "${OPERATOR_PASSWORD:?}"}
    depends_on:
      broker: {condition: service_healthy}

volumes:
  nats-1:
  nats-2:
  nats-3:
  postgres:
