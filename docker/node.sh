#!/bin/sh
# Starts one role of docker-compose.yml: node.sh ROLE [FLAG…]
set -eu
scenario=${SPPC_SCENARIO:-demo}
if [ -f "/project/$scenario" ] || [ -f "/project/$scenario/scenario.toml" ]; then
    scenario=/project/$scenario
elif ! sppc examples "$scenario" >/dev/null 2>&1; then
    echo "SPPC_SCENARIO: $scenario is neither an example nor a file below the folder of docker-compose.yml" >&2
    exit 2
fi
# The run folders take the group of ./runs, so its owner can delete them.
umask 002
# No keys are needed: the nodes' networks are internal, and no ZeroMQ port is published.
exec sppc node "$@" --scenario "$scenario" --plant plant:5600 --insecure --health-file /tmp/healthy
