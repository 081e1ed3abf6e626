# Three sites with mutual TLS: production, development, and a second production site, paris. Only production
# can be reached from the other two. See docs/deploy.md.
#
#   docker compose up -d                       one tracker, which also runs the production site
#   docker compose --profile postgres up -d    two trackers on PostgreSQL instead
#
#   docker compose exec -T development agent push - --name web.img --tag web:stable < web.img

x-container: &container
  image: ${FERRY_IMAGE:-blockferry}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-daemon: &daemon
  <<: *container
  init: true
  restart: unless-stopped
  healthcheck:
    test: [CMD, curl, --fail, --silent, --noproxy, "*", "http://localhost:7480/health"]
    interval: 5s
    timeout: 5s
    start_period: 30s

# Writes a site's credentials into its own volume, once. No site sees another's key, or the authority's.
x-enroll: &enroll
  <<: *container
  network_mode: none
  entrypoint:
    - sh
    - -c
    - test -e site.pem || tracker enroll "$$0" --role site --output site.pem --data /var/lib/blockferry-tracker

x-site: &site
  <<: *daemon
  command: agent serve --listen 127.0.0.1:7420 --advertise none --http 0.0.0.0:7480
  environment:
    FERRY_CREDENTIALS: /var/lib/blockferry/site.pem
    FERRY_TRACKER: https://tracker-1:7420,https://tracker-2:7420

x-enrolled: &enrolled
  enroll-production: {condition: service_completed_successfully}

x-postgres-tracker: &postgres-tracker
  <<: *daemon
  profiles: [postgres]
  command: >-
    tracker serve --no-site --listen 0.0.0.0:7420 --http 0.0.0.0:7480
    --ca-cert /var/lib/blockferry-tracker/authority/ca.pem
    --ca-key /var/lib/blockferry-tracker/authority/ca.key
  environment:
    # All that lasts is in the database.
    FERRY_DATA: /tmp/tracker
    FERRY_STORE: postgres://blockferry@postgres/blockferry
    PGPASSWORD: ${POSTGRES_PASSWORD:-blockferry}
  volumes: ["tracker:/var/lib/blockferry-tracker:ro"]
  networks: [production, development, paris, database]
  depends_on:
    <<: *enrolled
    postgres: {condition: service_healthy}

services:
  # All else waits for this one, so it is the one that builds the image.
  enroll-production:
    <<: *enroll
    command: [production]
    volumes: ["tracker:/var/lib/blockferry-tracker", "production:/var/lib/blockferry"]
    build:
      context: .
      args: [BUILD_IMAGE, RUNTIME_IMAGE, PREBUILT]

  enroll-development:
    <<: *enroll
    command: [development]
    volumes: ["tracker:/var/lib/blockferry-tracker", "development:/var/lib/blockferry"]
    depends_on: *enrolled

  enroll-paris:
    <<: *enroll
    command: [paris]
    volumes: ["tracker:/var/lib/blockferry-tracker", "paris:/var/lib/blockferry"]
    depends_on: *enrolled

  development:
    <<: *site
    volumes: ["development:/var/lib/blockferry"]
    networks: [development]
    depends_on:
      enroll-development: {condition: service_completed_successfully}

  paris:
    <<: *site
    volumes: ["paris:/var/lib/blockferry"]
    networks: [paris]
    depends_on:
      enroll-paris: {condition: service_completed_successfully}

  # It answers to the names of both trackers below, so that the sites are the same in either profile.
  tracker:
    <<: *daemon
    profiles: [rocksdb]
    environment:
      FERRY_DATA: /var/lib/blockferry-tracker
    volumes: ["tracker:/var/lib/blockferry-tracker"]
    ports: ["${FERRY_PUBLISH:-127.0.0.1:7420}:7420"]
    networks:
      production: {}
      development: {aliases: [tracker-1, tracker-2]}
      paris: {aliases: [tracker-1, tracker-2]}
    depends_on: *enrolled

  tracker-1: *postgres-tracker
  tracker-2: *postgres-tracker

  production:
    <<: *site
    profiles: [postgres]
    command: agent serve --listen 0.0.0.0:7420 --advertise https://production:7420 --http 0.0.0.0:7480
    volumes: ["production:/var/lib/blockferry"]
    networks: [production, development, paris]
    depends_on: *enrolled

  postgres:
    image: ${POSTGRES_IMAGE:-postgres:17-bookworm}
    profiles: [postgres]
    user: postgres
    restart: unless-stopped
    environment:
      POSTGRES_USER: blockferry
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-blockferry}
    volumes: ["postgres:/var/lib/postgresql/data"]
    networks: [database]
    healthcheck:
      # Over TCP, since the server that first fills the database listens only on its socket.
      test: [CMD, pg_isready, --host, localhost, --username, blockferry]
      interval: 2s
      start_period: 2m

networks:
  production: {}
  development: {internal: true}
  paris: {internal: true}
  database: {internal: true}

volumes:
  tracker:
  production:
  development:
  paris:
  postgres:
