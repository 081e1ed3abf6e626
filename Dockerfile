# One image with both programs. See docs/deploy.md.

ARG BUILD_IMAGE=rust:1-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /source
COPY . .
# Set this to take the two programs from target/container instead of compiling them.
ARG PREBUILT=
RUN if [ -z "$PREBUILT" ]; then \
        apt-get update && \
        apt-get install --yes --no-install-recommends g++ libclang-dev && \
        cargo build --release --locked -p blockferry-agent -p blockferry-tracker && \
        install -D --strip --target-directory target/container target/release/agent target/release/tracker; \
    fi

FROM ${RUNTIME_IMAGE}
# curl is for health checks, and qemu-utils for disks that are not raw.
RUN packages="curl libstdc++6 qemu-utils" && \
    if ! dpkg --status $packages >/dev/null 2>&1; then \
        apt-get update && \
        apt-get install --yes --no-install-recommends $packages && \
        rm -rf /var/lib/apt/lists/*; \
    fi
# A new volume takes its owner from the directory that it is mounted on.
RUN groupadd --gid 7420 blockferry && \
    useradd --uid 7420 --gid 7420 --no-create-home --home-dir /var/lib/blockferry blockferry && \
    install -d --owner 7420 --group 7420 /var/lib/blockferry /var/lib/blockferry-tracker
COPY --from=build /source/target/container/agent /source/target/container/tracker /usr/local/bin/
USER 7420:7420
WORKDIR /var/lib/blockferry
ENV FERRY_LIBRARY=/var/lib/blockferry/library
EXPOSE 7420 7480
CMD ["tracker", "serve", "--data", "/var/lib/blockferry-tracker", "--listen", "0.0.0.0:7420", "--http", "0.0.0.0:7480", "--tls"]
