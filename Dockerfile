# One image with both binaries. It runs the operator, the nodes, and `orrery dev` as an emulator.
ARG BASE=docker.io/library/debian:12-slim

FROM docker.io/library/rust:1.95-slim-bookworm AS build
RUN apt-get update && apt-get install --yes --no-install-recommends g++ libclang-dev && rm -rf /var/lib/apt/lists/*
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    CXX=/src/scripts/rocksdb-cxx cargo build --release --locked --package orrery --package orrery-operator \
    && install -D --target-directory /out target/release/orrery target/release/orrery-operator

# To use binaries that were built elsewhere: --build-context binaries=bin
FROM scratch AS binaries
COPY --from=build /out/ /

FROM $BASE AS runtime
# The roots by which webhooks and object stores are verified.
RUN if [ ! -e /etc/ssl/certs/ca-certificates.crt ]; then \
      apt-get update && apt-get install --yes --no-install-recommends ca-certificates && rm -rf /var/lib/apt/lists/*; \
    fi \
    && install --directory --owner 65532 --group 65532 /data
COPY --from=binaries /orrery /orrery-operator /usr/local/bin/
LABEL org.opencontainers.image.title=Orrery org.opencontainers.image.licenses=Apache-2.0
USER 65532:65532
WORKDIR /data
EXPOSE 8081
ENTRYPOINT ["/usr/local/bin/orrery"]
CMD ["--help"]
