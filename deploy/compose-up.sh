#!/bin/sh
# Brings up an example fleet and its aggregator, a container each, under Docker or Podman.
set -eu

fail() { echo "compose-up.sh: $*" >&2; exit 1; }
case ${1:-} in -*)
    echo "usage: deploy/compose-up.sh [DIR [EXAMPLE]]
  DIR      takes the bundles (default: out/paper)
  EXAMPLE  paper, with 250 nodes (the default), or three-nodes
  DCN_ENGINE=docker or podman chooses the engine; Podman also needs podman-compose."
    exit 0 ;;
esac
top=$(cd "$(dirname "$0")/.." && pwd)
out=${1:-$top/out/paper} example=${2:-paper} engine=${DCN_ENGINE:-}
[ -f "$top/configs/$example/fleet.toml" ] || fail "$example: no such example"
if [ -z "$engine" ]; then
    if command -v docker >/dev/null; then engine=docker; else engine=podman; fi
    command -v $engine >/dev/null || fail "neither Docker nor Podman is installed"
fi
# Keys are mode 0600, so they are made by the user that the containers will run as.
case $engine in
docker) compose='docker compose' user=$(id -u):$(id -g) ;;
# Root in a Podman container is whoever started it.
podman) compose='podman-compose --in-pod false' user=0:0
        command -v podman-compose >/dev/null || fail "Podman needs podman-compose, from pip" ;;
*) fail "DCN_ENGINE is $engine: give docker or podman" ;;
esac
mkdir -p "$out"
out=$(cd "$out" && pwd)

$engine build --tag dcn:local --file "$top/deploy/Dockerfile" "$top"
$engine run --rm --network none --user "${DCN_USER:-$user}" --volume "$out:/out" \
    dcn:local dcn provision "/usr/share/dcn/examples/$example/fleet.toml" --out /out
if [ "$engine" = docker ]; then
    $compose --file "$out/compose.yaml" up --detach --wait
else
    # Hundreds of `podman run` at once would run the machine out of memory.
    $compose --parallel 2 --file "$out/compose.yaml" up --detach
    containers=$($compose --file "$out/compose.yaml" ps --quiet)
    # podman-compose can leave a container out and still succeed.
    [ "$(echo "$containers" | wc -w)" = "$(grep -c '^    hostname:' "$out/compose.yaml")" ] ||
        fail "some containers were not made"
    # Podman runs health checks by itself only under systemd. They get the file's ten minutes.
    deadline=$(($(date +%s) + 600))
    for container in $containers; do
        until podman healthcheck run "$container" >/dev/null 2>&1; do
            [ "$(date +%s)" -lt $deadline ] || fail "unhealthy: see podman logs $container"
            sleep 1
        done
    done
fi

cat <<END
The fleet is up. Its page is at http://127.0.0.1:8780 and the token is in $out/aggregator/token
From $out:
  $compose exec aggregator aggregator status --config /etc/dcn/aggregator/aggregator.toml
  $compose exec aggregator aggregator send POWER --wait --config /etc/dcn/aggregator/aggregator.toml
  $compose down
END
