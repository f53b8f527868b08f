# The agent with its BPF programs compiled ahead. docs/deployment.md says how to run it.
ARG BASE=debian:trixie-slim

FROM ${BASE} AS base
# sysrepo and its libyang are in backports.
RUN sed -i 's/^Suites: trixie /&trixie-backports /' /etc/apt/sources.list.d/debian.sources \
    && printf 'Package: src:libyang src:sysrepo\nPin: release n=trixie-backports\nPin-Priority: 990\n' \
        > /etc/apt/preferences.d/sysrepo \
    && apt-get update \
    && apt-get install -y --no-install-recommends ethtool iproute2 libbpf1 python3 sysrepo \
    && rm -rf /var/lib/apt/lists/*
ENV PATH=/opt/psid-agent/bin:$PATH PSID_CACHE_DIR=/opt/psid-agent/cache LANG=C.UTF-8

FROM base AS build
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        clang gcc libbpf-dev libc6-dev libsysrepo-dev libyang-dev python3-dev python3-venv
WORKDIR /src
# The requirements come first, so that a change to the source does not build them again.
COPY pyproject.toml ./
RUN python3 -m venv /opt/psid-agent \
    && python3 -c 'import tomllib; p = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
print(*p["dependencies"], *p["optional-dependencies"]["agent"], sep="\n")' > requirements.txt \
    && pip install --no-cache-dir --requirement requirements.txt
COPY . ./
RUN pip install --no-cache-dir --no-deps . && psid setup && pip uninstall --yes pip

FROM base
# libsysrepo gives its files to this group. As another name for root's, that takes no CAP_CHOWN.
RUN sed -i 's/^sysrepo:x:[0-9]*:/sysrepo:x:0:/' /etc/group
COPY --from=build /opt/psid-agent /opt/psid-agent
ENTRYPOINT ["psid"]
CMD ["run"]
