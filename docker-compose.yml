# docker compose up                                  the demo
# SPPC_SCENARIO=my/plant.toml docker compose up      an example's name, or a file below this folder
#
# Works with Compose v2 and with docker-compose 1.29.

x-common: &common
  image: ${SPPC_IMAGE:-sppc:local}
  pull_policy: never
  depends_on: [prepare]
  init: true
  restart: on-failure
  stop_grace_period: 2s
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # The name of a container that is down then fails at once, and is not sent to an outside resolver.
  dns: [127.0.0.1]
  logging:
    driver: json-file
    options: {max-size: 5m, max-file: "2"}

x-node: &node
  <<: *common
  entrypoint: [sh, /opt/sppc/node.sh]
  environment:
    SPPC_SCENARIO: ${SPPC_SCENARIO:-demo}
  volumes:
    - .:/project:ro
  healthcheck:
    # A node touches this file four times a second while it is joined to a run.
    test: [CMD-SHELL, 'find /tmp/healthy -newermt "3 seconds ago" | grep -q .']
    interval: 2s
    timeout: 2s
    retries: 2
    start_period: 60s

services:
  # Builds the image, and lets its unprivileged user write to ./runs. It exits at once.
  prepare:
    image: ${SPPC_IMAGE:-sppc:local}
    build:
      context: .
      args:
        BASE: ${SPPC_BASE:-python:3.11-slim}
    user: root
    network_mode: none
    command: [sh, -c, "chown 10001 /runs; chmod g+rwxs /runs; true"]
    volumes:
      - ./runs:/runs

  plant:
    <<: *node
    command: [plant, --listen, "0.0.0.0:5600"]
    depends_on:
      prepare: {condition: service_completed_successfully}
    volumes:
      - .:/project:ro
      - ./runs:/home/sppc/runs
    networks: [sensor, drive, watch]

  controller:
    <<: *node
    command: [controller]
    networks: [sensor, uplink]

  proxy:
    <<: *node
    command: [proxy, --listen, "0.0.0.0:5601", --advertise, "proxy:5601"]
    networks: [watch, uplink, downlink]

  actuator:
    <<: *node
    command: [actuator, --listen, "0.0.0.0:5602", --advertise, "actuator:5602"]
    networks: [drive, downlink]

  monitor:
    <<: *common
    command: [sppc, monitor, --plant, "plant:5600", --listen, "0.0.0.0:8000", --url, "http://127.0.0.1:${SPPC_PORT:-8765}"]
    environment:
      SPPC_TOKEN: ${SPPC_TOKEN:-}
      SPPC_MONITOR_FILE: /tmp/monitor.json
    ports:
      - 127.0.0.1:${SPPC_PORT:-8765}:8000
    networks: [watch, page]
    healthcheck:
      test: [CMD, python, -S, -c, "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000); c.request('GET', '/healthz'); assert c.getresponse().status == 200"]
      interval: 5s
      timeout: 5s
      start_period: 60s

# The controller and the actuator share no network: a plan reaches the actuator only through the proxy.
networks:
  sensor: {internal: true}
  uplink: {internal: true}
  downlink: {internal: true}
  drive: {internal: true}
  watch: {internal: true}
  page: {}
