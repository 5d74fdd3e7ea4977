# One image for nodes, the aggregator and `dcn provision`. From the project's top folder:
#   docker build --tag dcn:local --file deploy/Dockerfile .
FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY dcn dcn
COPY aggregator aggregator
COPY configs configs
COPY deploy deploy
RUN python -m venv /opt/dcn && /opt/dcn/bin/pip install --no-cache-dir --prefer-binary ".[tools,service]"

FROM python:3.11-slim-bookworm
# curl runs the health checks: starting Python for each of 250 containers would take whole cores.
RUN apt-get update && apt-get install --yes --no-install-recommends curl && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/dcn /opt/dcn
COPY configs /usr/share/dcn/examples
# Containers run as whoever owns the keys, and a new volume takes this folder's mode.
RUN install -d -m 1777 /var/lib/dcn-aggregator /var/lib/dcn-node
ENV PATH=/opt/dcn/bin:$PATH
USER 65534:65534
CMD ["dcn", "--help"]
