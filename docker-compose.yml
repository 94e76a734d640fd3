# Everything:      docker compose up --build --scale worker=3
# Only the stores: docker compose up postgres redis
# Secrets come from .env: see docs/production.md.

x-app: &app
  build: .
  env_file: .env
  restart: unless-stopped
  # The process is gone within SHUTDOWN_GRACE_MS + 3 s. Change the two together.
  stop_grace_period: 30s
  depends_on:
    postgres: { condition: service_healthy }
    redis: { condition: service_healthy }

# These win over .env, which may hold other values for local work.
x-settings: &settings
  NODE_ENV: production
  HOST: 0.0.0.0
  PORT: 3000
  SHUTDOWN_GRACE_MS: 25000
  DATABASE_URL: postgres://app:${POSTGRES_PASSWORD}@postgres:5432/app
  REDIS_URL: redis://:${REDIS_PASSWORD}@redis:6379

services:
  # The health check of these two is in the Dockerfile.
  api:
    <<: *app
    environment: { <<: *settings, ROLE: api }
    ports: ['3000:3000']

  worker:
    <<: *app
    environment: { <<: *settings, ROLE: worker }

  postgres:
    image: postgres:18
    restart: unless-stopped
    stop_grace_period: 60s
    environment:
      POSTGRES_USER: app
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD in .env}
    ports: ['127.0.0.1:5432:5432']
    volumes: ['postgres:/var/lib/postgresql']
    healthcheck:
      # Over TCP, since the image's first start runs a temporary server on the socket alone.
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, app]
      interval: 5s
      start_period: 30s

  redis:
    image: redis:7
    restart: unless-stopped
    stop_grace_period: 60s
    command: >-
      redis-server --appendonly yes --maxmemory-policy noeviction
      --requirepass ${REDIS_PASSWORD:?Set REDIS_PASSWORD in .env}
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD}
    ports: ['127.0.0.1:6379:6379']
    volumes: ['redis:/data']
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
      start_period: 30s

volumes:
  postgres:
  redis:
