# NATS, the adapter and the Broker. The passwords come from .env, and none has a default. See docs/guides/deployment.md.
name: capbroker

x-locked-down: &locked-down
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-service: &service
  <<: *locked-down
  build: .
  restart: unless-stopped
  tmpfs: [/tmp]  # SQLite spills large sorts there.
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

services:
  nats:
    <<: *locked-down
    image: nats:2.15-alpine
    command: [nats-server, --config, /etc/nats/server.conf, --store_dir, /var/tmp, --port, "4222", --http_port, "8222"]
    environment:  # NATS parses these as it does its configuration, hence the inner quotes.
      BROKER_PASSWORD: "'${BROKER_PASSWORD:?see docs/guides/deployment.md}'"
      ADAPTER_PASSWORD: "'${ADAPTER_PASSWORD:?see docs/guides/deployment.md}'"
      OPERATOR_PASSWORD: "'${OPERATOR_PASSWORD:?see docs/guides/deployment.md}'"
    # A new volume takes the permissions of its mount point, and /var/tmp is one that any user may write to.
    user: "10001:10001"
    volumes: ["nats:/var/tmp", "./deploy/nats:/etc/nats:ro"]
    ports: ["127.0.0.1:4222:4222"]
    restart: unless-stopped
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8222/healthz"]
      interval: 5s
      timeout: 5s
      start_period: 60s

  adapter:
    <<: *service
    command: [adapter, --nats, "nats://nats:4222", --store, /data/adapter.db, --config, /etc/capbroker.toml, --http-port, "8080"]
    environment: {NATS_USER: adapter, NATS_PASSWORD: "${ADAPTER_PASSWORD:?}"}
    volumes: ["adapter:/data", "./examples/capbroker.toml:/etc/capbroker.toml:ro"]
    depends_on:
      nats: {condition: service_healthy}

  broker:
    <<: *service
    command: [broker, --nats, "nats://nats:4222", --store, /data/broker.db, --config, /etc/capbroker.toml, --http-port, "8080",
              --http-host, 0.0.0.0]
    environment:
      NATS_USER: broker
      NATS_PASSWORD: ${BROKER_PASSWORD:?}
      CAPBROKER_HTTP_TOKEN: ${CONSOLE_TOKEN:?see docs/guides/deployment.md}
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["broker:/data", "./examples/capbroker.toml:/etc/capbroker.toml:ro"]
    depends_on:
      adapter: {condition: service_healthy}

  simulator:
    <<: *locked-down
    build: .
    profiles: [simulator]
    command: [simulate]
    # It plays many agents and changes the capacity, which only the operator may.
    environment: {NATS_URL: "nats://nats:4222", NATS_USER: operator, NATS_PASSWORD: "${OPERATOR_PASSWORD:?}"}
    depends_on:
      broker: {condition: service_healthy}

volumes:
  nats:
  adapter:
  broker:
