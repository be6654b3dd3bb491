# Not run in CI, which has no container engine.
#   export DATABASE_PASSWORD=LETTERS_AND_DIGITS COAPOST_HOST=broker.example.org
#   docker compose -f deploy/compose.yaml up -d
#   docker compose -f deploy/compose.yaml exec broker coapost tenant add acme
name: coapost

services:
  broker:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      COAPOST_DATABASE_URL: postgres://coapost:${DATABASE_PASSWORD:?choose a password}@database/coapost
      COAPOST_HOST: ${COAPOST_HOST:-localhost}
      COAPOST_ADMIN_LISTEN: 0.0.0.0:9684
    ports:
      - 5684:5684/udp
      - 127.0.0.1:9684:9684
    volumes:
      # It holds the master key.
      - broker:/var/lib/coapost
    depends_on:
      database:
        condition: service_healthy
    init: true
    read_only: true
    cap_drop: [ALL]
    security_opt: [no-new-privileges:true]
    restart: unless-stopped
    # Time to save the sessions.
    stop_grace_period: 2m

  database:
    image: postgres:15
    environment:
      POSTGRES_USER: coapost
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD:?choose a password}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=coapost]
      interval: 2s
      retries: 30
    restart: unless-stopped

volumes:
  broker:
  database:
