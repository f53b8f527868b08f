# Debian 13 with the agent's package. docs/deployment.md says how to run it.
ARG BASE=debian:trixie-slim

FROM ${BASE} AS build
COPY . /src/psid-agent
RUN /src/psid-agent/debian/build

# `--build-context package=dist` takes what `make deb` has built, in place of this stage.
FROM scratch AS package
COPY --from=build /src/*.deb /

FROM ${BASE}
RUN --mount=from=package,target=/mnt \
    apt-get update \
    && apt-get install --yes --no-install-recommends /mnt/psid-agent_*.deb \
    && apt-get clean \
    && rm -rf /var/lib/apt/lists/*
ENV LANG=C.UTF-8
ENTRYPOINT ["psid"]
CMD ["run"]
