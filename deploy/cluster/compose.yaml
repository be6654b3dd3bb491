# Three brokers and three NATS servers behind one address. Not run in CI, which has no container engine.
# In this directory:
#   openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 3650 -subj /CN=nats -addext subjectAltName=DNS:nats1,DNS:nats2,DNS:nats3 -keyout nats.key -out nats.pem
#   export DATABASE_PASSWORD=LETTERS_AND_DIGITS NATS_PASSWORD=LETTERS COAPOST_HOST=broker.example.org
#   docker compose up -d
#   docker compose exec broker1 coapost status
name: coapost-cluster

x-broker: &broker
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
  environment:
    COAPOST_DATABASE_URL: postgres://coapost:${DATABASE_PASSWORD:?choose a password}@database/coapost
    COAPOST_NATS: tls://coapost:${NATS_PASSWORD}@nats1,tls://coapost:${NATS_PASSWORD}@nats2,tls://coapost:${NATS_PASSWORD}@nats3
    COAPOST_NATS_CA: /etc/coapost/nats.pem
    COAPOST_HOST: ${COAPOST_HOST:-localhost}
    COAPOST_ADMIN_LISTEN: 0.0.0.0:9684
    # Every device comes from the balancer's address.
    COAPOST_MAX_HANDSHAKES_PER_SOURCE: "0"
  volumes:
    # It holds the master key. On several machines, each has a copy.
    - key:/var/lib/coapost
    - ./nats.pem:/etc/coapost/nats.pem:ro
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

x-nats: &nats
  image: nats:2
  command: [--config, nats.conf]
  working_dir: /etc/nats
  volumes:
    - ./nats.conf:/etc/nats/nats.conf:ro
    - ./nats.pem:/etc/nats/nats.pem:ro
    - ./nats.key:/etc/nats/nats.key:ro
  restart: unless-stopped

services:
  # A container's host name changes, so each is told its number.
  broker1: {<<: *broker, command: [serve, --node, "1"]}
  broker2: {<<: *broker, command: [serve, --node, "2"]}
  broker3: {<<: *broker, command: [serve, --node, "3"]}

  nats1: {<<: *nats, environment: {NATS_HOST: nats1, NATS_PASSWORD: "${NATS_PASSWORD:?choose a password}"}}
  nats2: {<<: *nats, environment: {NATS_HOST: nats2, NATS_PASSWORD: "${NATS_PASSWORD}"}}
  nats3: {<<: *nats, environment: {NATS_HOST: nats3, NATS_PASSWORD: "${NATS_PASSWORD}"}}

  # It looks the brokers up when it starts. Restart it after one has been given another address.
  balancer:
    image: nginx:stable
    ports:
      - 5684:5684/udp
    volumes:
      - ./nginx.conf:/etc/nginx/nginx.conf:ro
    depends_on: [broker1, broker2, broker3]
    restart: unless-stopped

  database:
    image: postgres:15
    environment:
      POSTGRES_USER: coapost
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=coapost]
      interval: 2s
      retries: 30
    restart: unless-stopped

volumes:
  key:
  database:
