#!/bin/sh
# Brings up the paper's 250 nodes and the aggregator, a container each. It needs only Docker.
set -eu

case ${1:-} in -*)
    echo "usage: deploy/compose-up.sh [DIR]    DIR takes the bundles (default: out/paper)"
    exit 0 ;;
esac
command -v docker >/dev/null || { echo "compose-up.sh: Docker is not installed" >&2; exit 1; }
top=$(cd "$(dirname "$0")/.." && pwd)
out=${1:-$top/out/paper}
mkdir -p "$out"
out=$(cd "$out" && pwd)

docker build --tag dcn:local --file "$top/deploy/Dockerfile" "$top"
# Keys are mode 0600, so they are made by the user that the containers will run as.
docker run --rm --network none --user "${DCN_USER:-$(id -u):$(id -g)}" --volume "$out:/out" \
    dcn:local dcn provision /usr/share/dcn/examples/paper/fleet.toml --out /out
docker compose --file "$out/compose.yaml" up --detach --wait

cat <<END
The fleet is up. Its page is at http://127.0.0.1:8780 and the token is in $out/aggregator/token
From $out:
  docker compose exec aggregator aggregator send 500kW --wait --config /etc/dcn/aggregator/aggregator.toml
  docker compose down
END
