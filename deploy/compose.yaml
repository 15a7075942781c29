# Quath on PostgreSQL and Redis, behind Caddy. docs/operations.md says how to start it.
name: quath

x-quath: &quath
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes: ["home:/var/lib/quath"]
  environment:
    QUATH_URL: https://${QUATH_HOST:?set QUATH_HOST, such as auth.example.org}
    QUATH_MASTER_KEY: ${QUATH_MASTER_KEY:?set QUATH_MASTER_KEY from openssl rand -base64 32}
    QUATH_METRICS_TOKEN: ${QUATH_METRICS_TOKEN:-}
    QUATH_TRUSTED_PROXIES: 172.29.84.2
    DATABASE_URL: postgres://quath:${POSTGRES_PASSWORD:?set it from openssl rand -hex 24}@postgres/quath
    REDIS_URL: redis://redis:6379/0
  depends_on:
    postgres:
      condition: service_healthy
    redis:
      condition: service_started

services:
  web:
    <<: *quath
    command: [web, --bind, "0.0.0.0:8000"]
    networks: [default, front]
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.urlopen("http://127.0.0.1:8000/healthz")
      start_period: 60s
  worker:
    <<: *quath
    command: [worker]
  beat:
    <<: *quath
    command: [beat]

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: quath
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it from openssl rand -hex 24}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      # Over TCP, since the server that sets up a new database listens only on a socket.
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, quath]
      interval: 2s
      start_period: 60s
  redis:
    image: redis:7
    restart: unless-stopped
    # Every task is a repeatable sweep, so nothing here needs to be kept.
    command: [redis-server, --save, ""]

  caddy:
    image: caddy:2
    restart: unless-stopped
    environment:
      QUATH_HOST: ${QUATH_HOST}
      QUATH_UPSTREAM: web:8000
    ports: ["80:80", "443:443"]
    volumes: ["./tls/Caddyfile:/etc/caddy/Caddyfile:ro", "caddy:/data"]
    networks:
      front:
        ipv4_address: 172.29.84.2

networks:
  front:
    ipam:
      config:
        # Other containers get addresses from the upper half, and so never the trusted one.
        - subnet: 172.29.84.0/24
          ip_range: 172.29.84.128/25

volumes:
  caddy:
  home:
  postgres:
