# NATS, the adapter and the Broker. See docs/deployment.md.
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
    command: [nats-server, --jetstream, --store_dir, /var/tmp, --port, "4222", --http_port, "8222"]
    # A new volume takes the permissions of its mount point, and /var/tmp is one that any user may write to.
    user: "10001:10001"
    volumes: ["nats:/var/tmp"]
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
    volumes: ["adapter:/data", "./examples/capbroker.toml:/etc/capbroker.toml:ro"]
    depends_on:
      nats: {condition: service_healthy}

  broker:
    <<: *service
    command: [broker, --nats, "nats://nats:4222", --store, /data/broker.db, --config, /etc/capbroker.toml, --http-port, "8080"]
    volumes: ["broker:/data", "./examples/capbroker.toml:/etc/capbroker.toml:ro"]
    depends_on:
      adapter: {condition: service_healthy}

  simulator:
    <<: *locked-down
    build: .
    profiles: [simulator]
    command: [simulate]
    environment: {NATS_URL: "nats://nats:4222"}
    depends_on:
      broker: {condition: service_healthy}

volumes:
  nats:
  adapter:
  broker:
